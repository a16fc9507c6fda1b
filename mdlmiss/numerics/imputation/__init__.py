"""The compiled inner loops of chained equations.

They read `features`, a single-precision array with a row for each predictor and a column for each unit. A model is a
choice of its rows, called `terms`, fitted to a choice of its columns, called `units`.
"""
