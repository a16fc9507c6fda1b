"""Example data: the papers' studies, simulated stand-ins for them, and three bundled real studies."""

from mdlmiss.datasets._load import describe, load, names

__all__ = ["describe", "load", "names"]
