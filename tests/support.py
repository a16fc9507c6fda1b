"""Plain tools for checking estimators independently of the package's own."""

from pathlib import Path

import numpy as np

import mdlmiss as mm

REFERENCE = Path(__file__).parent / "reference"


def draw(design, n, seed=0):
    """One simulated table from a built-in design."""
    return mm.simulation_designs()[design].generate(np.random.default_rng(seed), n)


def numerical_jacobian(function, at, step=1e-6):
    """Central differences; the last axis runs over the parameters."""
    at = np.asarray(at, dtype=float)
    return np.stack([(function(at + d) - function(at - d)) / (2 * step) for d in step * np.eye(len(at))], axis=-1)


def stacked_errors(rows, at, clusters=None):
    """Textbook sandwich errors for the estimating function `rows`, which must be solved at `at`."""
    bread = np.linalg.inv(numerical_jacobian(lambda theta: rows(theta).sum(axis=0), at))
    values = rows(at)
    if clusters is not None:
        values = np.array([values[clusters == label].sum(axis=0) for label in np.unique(clusters)])
    errors = np.sqrt(np.diag(bread @ values.T @ values @ bread.T))
    assert (np.abs(bread @ values.sum(axis=0)) < 1e-4 * errors).all(), "the equations are not solved here"
    return errors


def assert_valid(table):
    """Rows of a simulation's table show no bias, and 95% coverage, within four Monte Carlo errors."""
    assert (table.failed <= 0.01 * table.used).all()
    assert (table.bias.abs() < 0.1 * table.sd + 4 * table.bias_mcse).all(), table
    assert ((table.coverage - 0.95).abs() < 4 * np.sqrt(0.95 * 0.05 / table.used)).all(), table
