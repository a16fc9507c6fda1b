"""Working models, each giving fitted values, derivatives and influence rows.

Private: nothing in this folder is part of the public interface.
"""
