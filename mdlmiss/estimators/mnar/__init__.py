"""Covariates missing not at random: Che (2020), chapter 2."""
