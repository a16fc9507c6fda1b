"""Results, their summaries, tests, diagnostics and plots.

Private: nothing in this folder is part of the public interface.
"""
