"""What the problems with gaps in covariates share."""
