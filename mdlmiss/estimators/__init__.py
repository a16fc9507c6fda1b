"""One folder a problem: a specification in, an Estimate out.

Private: nothing in this folder is part of the public interface.
"""
