"""The error and the warning that mdlmiss raises."""

__all__ = ["MdlmissError", "MdlmissWarning"]


class MdlmissError(ValueError):
    """The base of every error mdlmiss raises. The message names the cause and the way out."""


class MdlmissWarning(UserWarning):
    """A result was produced, but something about it needs a look."""
