"""Covariates missing at random in a regression: Sun (2018), chapters 3 and 4."""
