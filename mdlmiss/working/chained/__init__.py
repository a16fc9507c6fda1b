"""Chained equations on arrays: the variables, the model of each, and the chain that draws them in turn."""
