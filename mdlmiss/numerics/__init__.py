"""Solvers and smoothers on plain arrays. They know nothing of tables or missing data.

Private: nothing in this folder is part of the public interface.
"""
