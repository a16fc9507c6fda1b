"""Refits in which the missing values are shifted from what a fit assumed."""
