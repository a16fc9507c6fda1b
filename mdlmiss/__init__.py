"""Regression with incomplete data.

The public interface is the names in ``__all__``. Every other module and name is private.
"""

from mdlmiss import datasets
from mdlmiss._empirical_likelihood import empirical_likelihood
from mdlmiss._impute import impute
from mdlmiss._pool import pool
from mdlmiss.api import fit
from mdlmiss.errors import MdlmissError, MdlmissWarning
from mdlmiss.files._read import read_table
from mdlmiss.formula._sampling import Known, Reference, Strata, Survey
from mdlmiss.results._compare import compare
from mdlmiss.results._patterns import missing_patterns
from mdlmiss.results._results import Results
from mdlmiss.studies._design import SimulationDesign
from mdlmiss.studies._simulate import simulate, simulation_designs

__version__ = "0.2.0"

__all__ = [
    "Known",
    "MdlmissError",
    "MdlmissWarning",
    "Reference",
    "Results",
    "SimulationDesign",
    "Strata",
    "Survey",
    "compare",
    "datasets",
    "empirical_likelihood",
    "fit",
    "impute",
    "missing_patterns",
    "pool",
    "read_table",
    "simulate",
    "simulation_designs",
]
