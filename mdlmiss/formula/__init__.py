"""Tables and formulas to arrays and missingness masks. The only user of formulaic.

Private: nothing in this folder is part of the public interface.
"""
