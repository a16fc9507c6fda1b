"""The published analyses and simulation designs.

Private: nothing in this folder is part of the public interface.
"""
