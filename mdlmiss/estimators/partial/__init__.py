"""Partially linear models: Liang, Wang, Robins and Carroll (2004)."""
