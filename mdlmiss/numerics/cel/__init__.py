"""Conditional empirical likelihood (CEL).

Private: nothing in this folder is part of the public interface.
"""
