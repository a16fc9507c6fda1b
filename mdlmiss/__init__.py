"""Regression with incomplete data."""

from mdlmiss.errors import MdlmissError, MdlmissWarning

__version__ = "0.1.0"

__all__ = ["MdlmissError", "MdlmissWarning"]
