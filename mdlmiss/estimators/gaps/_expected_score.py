"""The regression's score, and its expectation under a parametric model for the incomplete covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mdlmiss._records import Fitted, Report
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._stacked import index_scale, pull
from mdlmiss.estimators._working_models import design_of
from mdlmiss.formula._design import Design
from mdlmiss.formula._separate import Separated
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import Family
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._grouping import label_rows
from mdlmiss.numerics._linalg import columns, full_rank_columns
from mdlmiss.numerics._resources import run_split
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._system import Index, System
from mdlmiss.numerics._types import Array, Mask, Matrix, Vector
from mdlmiss.working._blocks import Eqs, Params
from mdlmiss.working._conditional import pairs
from mdlmiss.working._distributions import DISTRIBUTIONS, hermite
from mdlmiss.working._laws import Gaussian, Law, Nodes, normal_law, pattern_law, variable_law

_MOST_PATTERNS = 12
_CHUNK = 1024  # rows at a time, to stay in cache
_COMPILED_ABOVE = 15_000  # fewer rows do not repay importing the compiler


@dataclass(frozen=True)
class ExpectedScore:
    """The score U = W r, with W = A_0 + sum_m f_m A_m, as coefficients on the loadings A.

    The first `indices` are A_m beta, with the offset in that of A_0, and the rest the law's. Its tails may give a
    linear predictor that has no mean, and are then held within `limits`.
    """

    family: Family
    y: Vector
    weight: Vector | float
    basis: Matrix
    law: Law
    indices: Sequence[Index]
    limits: tuple[float, float] | None
    _memo: list[tuple[Sequence[Vector], Nodes | Gaussian]] = field(default_factory=list)

    def _distribution(self, values: Sequence[Vector]) -> Nodes | Gaussian:
        """Evaluate the law, unless only beta has moved since the last call."""
        for seen, found in self._memo:
            if all(np.array_equal(a, b) for a, b in zip(seen, values, strict=True)):
                return found
        found = self.law.moments_at(*values) if self.family.linear else self.law.at(*values)
        self._memo[:] = [*self._memo[-1:], (values, found)]
        return self._memo[-1][1]

    def _pull(self, y: Array, eta: Array) -> Array:
        return pull(self.family, y, eta if self.limits is None else np.clip(eta, *self.limits))

    def _integrated(self, centre: Vector, deviation: Vector) -> tuple[Vector, Vector]:
        """Return the means of r and of r times the standard normal variable that moves the predictor."""
        level, tilt = np.zeros(len(centre)), np.zeros(len(centre))
        nodes, weights = hermite(12)
        if self.family.canonical and self.family.high == 1 and len(centre) > _COMPILED_ABOVE:
            from mdlmiss.numerics._logistic_normal import logistic_moments

            run_split(
                logistic_moments, len(centre), 12.0 * len(centre), (centre, deviation, nodes, weights, level, tilt)
            )
            return self.y - level, -tilt
        for rows in (slice(start, start + _CHUNK) for start in range(0, len(centre), _CHUNK)):
            terms = self._pull(self.y[rows], centre[rows] + nodes[:, None] * deviation[rows])
            level[rows], tilt[rows] = weights @ terms, (weights * nodes) @ terms
        return level, tilt

    def coefficients(self, values: Sequence[Vector]) -> tuple[Matrix, Matrix]:
        """Return those of R U and of E(U | observed), each (n, d + 1) and times the row's weight."""
        actual, expected = self._unweighted(values)
        if isinstance(self.weight, np.ndarray):
            return actual * self.weight[:, None], expected * self.weight[:, None]
        return actual, expected

    def _unweighted(self, values: Sequence[Vector]) -> tuple[Matrix, Matrix]:
        count = self.basis.shape[1]
        base, slopes = values[0], columns(values[1:count])
        eta = base + np.einsum("jm,jm->j", slopes, self.basis[:, 1:])
        actual = self.basis * pull(self.family, self.y, eta)[:, None]
        found = self._distribution(values[count:])
        if isinstance(found, Nodes):
            features = np.broadcast_to(found.features, (*found.weights.shape, count - 1))
            eta = base[:, None] + np.einsum("jqm,jm->jq", features, slopes)
            terms = found.weights * self._pull(self.y[:, None], eta)
            return actual, np.column_stack([terms.sum(axis=1), np.einsum("jq,jqm->jm", terms, features)])
        # Under normality the features enter r through one normal variable, and E(f r) follows by regression on it.
        centre, lean = (
            base + np.einsum("jm,jm->j", slopes, found.mean),
            np.einsum("jmn,jn->jm", found.cov, slopes),
        )
        level, tilt = self.y - centre, np.full(len(centre), -1.0)
        if not self.family.linear:
            deviation = np.sqrt(np.maximum(np.einsum("jm,jm->j", lean, slopes), 1e-8 * self.indices[0].scale ** 2))
            level, tilt = self._integrated(centre, deviation)
            tilt /= deviation
        return actual, columns([level, *(found.mean.T * level + lean.T * tilt)])


def expected_score(spec: Spec, report: Report, separated: Separated, *, raw: bool) -> ExpectedScore:
    """Fit the covariate model. Unless `raw` or `impute_family` asks for it, the features are modelled as they stand."""
    complete = spec.complete
    design = design_of(spec, "impute", complete)
    name = options.IMPUTE_FAMILY.of(spec)
    patterns = _patterns(separated, complete)
    single = len(separated.hidden) == 1
    if name is None and patterns is not None and not (single and len(patterns[1]) == 2):
        law = pattern_law(design.regressors, *patterns, complete)
        names = [f"class {k + 1}: {term}" for k in range(1, len(patterns[1])) for term in design.names]
        name = f"multinomial logit of {len(patterns[1])} classes"
    elif name is None and patterns is None and not (raw and single):
        law, features = normal_law(design.regressors, separated.features, complete), separated.names
        names = [f"{f}: {term}" if len(features) > 1 else term for f in features for term in design.names]
        names += [f"cov({features[m]}, {features[n]})" for m, n in pairs(len(features))]
        name = "gaussian"
    else:
        name = name or ("gaussian" if patterns is None else "binomial")
        law = _variable_law(spec, separated, design, name)
        names = [*design.names, *filter(None, [DISTRIBUTIONS[name].spread_name])]
    _record(spec, report, separated, design, law, name, names)
    scale = index_scale(spec.family, spec.y)
    sizes = [1.0, *np.abs(separated.features[complete]).mean(axis=0)]
    indices = [
        Index(Params.MODEL, loading, scale / size) for loading, size in zip(separated.loadings, sizes, strict=True)
    ]
    indices[0] = replace(indices[0], offset=spec.design.offset)
    basis = columns([complete, *separated.features.T])
    return ExpectedScore(
        spec.family, spec.y, spec.regressors.weight, basis, law, [*indices, *law.indices], _limits(spec)
    )


def _limits(spec: Spec) -> tuple[float, float] | None:
    """Where the link can leave the family's range, go from the complete rows' predictors halfway to the edge."""
    family, capped = spec.family, spec.family.high == 1
    if family.linear or not (family.link.has_units or (capped and family.link.name == "log")):
        return None
    rows = spec.regressors.take(spec.complete)
    eta = rows.predictor(fit_glm(rows, spec.y[spec.complete], family).params)
    low = eta.min() / 2 if family.link.has_units and eta.min() > 0 else -np.inf
    return low, (eta.max() + float(family.link.predictor(np.array(1.0)))) / 2 if capped else np.inf


def _patterns(separated: Separated, complete: Mask) -> tuple[Array, Matrix] | None:
    """Return the class of each complete row and the features of each class, if the variables are categorical."""
    raws = [separated.table[name] for name in separated.hidden]
    for name, column in zip(separated.hidden, raws, strict=True):
        known = column.values[complete]
        two_valued = not ((known > known.min()) & (known < known.max())).any()
        if not (two_valued or separated.design.formula.is_categorical(name, separated.table)):
            return None
    raw = np.column_stack([column.values[complete] for column in raws])
    labels = label_rows([np.unique(values, return_inverse=True)[1] for values in raw.T], len(raw))
    first = np.unique(labels, return_index=True)[1]
    return (labels, separated.features[complete][first]) if len(first) <= _MOST_PATTERNS else None


def _variable_law(spec: Spec, separated: Separated, design: Design, family: str) -> Law:
    if len(separated.hidden) > 1:
        raise MdlmissError(f"impute_family= models one variable, but {quoted(separated.hidden)} have gaps. Remove it.")
    name, distribution, complete = separated.hidden[0], DISTRIBUTIONS[family], spec.complete
    z = spec.table[name].values
    low, high = z[complete].min(), z[complete].max()
    origin, unit = (low, high - low) if family == "binomial" else (0.0, 1.0)
    z = np.where(complete, (z - origin) / unit, 0.0)
    categorical = spec.design.formula.is_categorical(name, spec.table) or spec.table[name].kind == "bool"
    if (bad := ~distribution.allows(z)).any() or (categorical and family != "binomial"):
        where = f"it is not in {spec.table.describe_rows(bad)}" if bad.any() else "it is categorical"
        raise MdlmissError(
            f"impute_family='{family}' needs '{name}' to be {distribution.support}, but {where}. Choose another, "
            "or leave it out."
        )

    def features_at(values: Array) -> Array:
        advice = "Choose an impute_family whose support suits the term, or make the transformed variable a column."
        try:
            features = separated.features_at(origin + unit * values)
        except MdlmissError as error:
            raise MdlmissError(
                f"impute_family='{family}' reaches values of '{name}' that the formula refuses. {advice} ({error})"
            ) from None
        if np.isfinite(values).all() and not np.isfinite(features).all():
            raise MdlmissError(
                f"impute_family='{family}' reaches values of '{name}' at which a term is undefined. {advice}"
            )
        return features

    linear = np.column_stack([np.ones(len(z)), z, separated.features])[complete]
    plain = all(f.lookup for f in spec.design.formula.factors if name in f.variables) or family == "binomial"
    affine = plain and full_rank_columns(linear).sum() == 2 and (spec.family.linear or family == "gaussian")
    law = variable_law(distribution, design.regressors, z, complete, features_at, affine=affine)
    if family == "negbin" and law.params[-1] < -7:
        raise MdlmissError(
            f"'{name}' shows no overdispersion, so 'negbin' has no estimate. Use impute_family='poisson'."
        )
    return law


def _record(
    spec: Spec, report: Report, separated: Separated, design: Design, law: Law, kind: str, names: list[str]
) -> None:
    system = System([law.part], {Params.IMPUTE: law.params}, len(spec.y), spec.clusters)
    description = f"{kind} for {quoted(separated.hidden)}: {design.formula}"

    def cov() -> Matrix:
        return sandwich(system.influence([Eqs.IMPUTE], [Params.IMPUTE]), spec.cluster_psus)

    report.working.append(
        Fitted(
            "impute",
            description,
            names,
            law.params,
            cov,
            law.converged,
            "",
            law.mean_model,
            spec.independent,
            None if spec.sampling else law.ranks,
        )
    )
    if not law.converged:
        report.warn("The impute= model did not converge, or is separated. Simplify it or change impute_family.")
