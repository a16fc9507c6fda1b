"""The two-phase estimators against a plain transcription of Che (2020), chapters 3 and 4."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import mdlmiss as mm
from mdlmiss._records import Report
from mdlmiss.estimators.two_phase import _outcome
from mdlmiss.estimators.two_phase._moments import setting
from mdlmiss.working._blocks import Eqs, Params
from tests.support import draw, numerical_jacobian, stacked_errors

CUTS = [-0.44, 2.45]
CASES = ["strata", "tails", "logistic", "binary"]


def expit(t):
    return 1 / (1 + np.exp(-t))


def scores(log_likelihood, at):
    """Complex-step derivatives, which are accurate enough to be differenced again."""
    return np.column_stack([log_likelihood(at + step).imag / 1e-20 for step in 1e-20j * np.eye(len(at))])


class Plain:
    """Densities written out, integrated by Gauss-Legendre between the cuts, and differentiated numerically."""

    def __init__(self, case):
        design, n, self.selection = {
            "strata": ("che-4.2", 500, mm.Strata(CUTS)),
            "tails": ("che-4.4", 500, mm.Strata(CUTS)),
            "logistic": ("che-b.2", 300, "~ y + I(y**2) + x"),
            "binary": ("che-4.1", 2000, "~ y + v"),
        }[case]
        self.case, self.data = case, draw(design, n)
        self.y, self.r = self.data.y.to_numpy(float), self.data.z.notna().to_numpy()
        self.x = np.column_stack([np.ones(n), self.data.z, self.data.x])[self.r]
        self.a = np.column_stack([np.ones(n), self.data.x])
        self.nodes, self.weights = np.array([0.0, 1.0]), np.ones(2)
        if case != "binary":
            t, w = np.polynomial.legendre.leggauss(40)
            ends = np.array([-14, *CUTS, 16])
            half = np.diff(ends)[:, None] / 2
            self.nodes, self.weights = (ends[:-1, None] + half * (1 + t)).ravel(), (half * w).ravel()
        cc = self.fit("cml")
        self.start = {
            "beta": self.beta(cc),
            "alpha": cc.working_models["selection"].params.to_numpy(),
            "theta": np.array([-3.0, 1.0] if case == "binary" else [0.0, 1.0]),
            "tau": np.array([2.2] if case == "tails" else []),
        }
        self.start = self.solve(["h"], ["theta", "tau"])

    def fit(self, method, **more):
        more["cov_type"] = "sandwich"
        family = "binomial" if self.case == "binary" else "gaussian"
        return mm.fit(
            "y ~ z + x", self.data, **{"selection": self.selection, "family": family, "method": method} | more
        )

    def beta(self, res):
        return np.append(res.params, [res.sigma] if res.sigma else [])

    def errors(self, res):
        return np.append(res.bse, [res.sigma_se] if res.sigma else [])

    def pi(self, y, alpha, rows):
        if self.case == "binary":
            return expit(alpha[0] + alpha[1] * y + alpha[2] * self.data.v.to_numpy()[rows, None])
        if self.case == "logistic":
            return expit(alpha[0] + alpha[1] * y + alpha[2] * y**2 + alpha[3] * self.a[rows, 1:])
        return (np.insert(alpha, 1, 0) if self.case == "tails" else alpha)[np.searchsorted(CUTS, y)]

    def density(self, y, eta, sigma):
        if self.case == "binary":
            return np.where(y == 1, expit(eta), expit(-eta))
        return np.exp(-0.5 * ((y - eta) / sigma) ** 2) / sigma

    def conditional(self, y, beta, alpha):
        eta = self.x @ beta[:3, None]
        total = (self.density(self.nodes, eta, beta[-1]) * self.pi(self.nodes, alpha, self.r)) @ self.weights
        return self.density(y, eta, beta[-1]) * self.pi(y, alpha, self.r) / total[:, None]

    def block(self, name, beta, alpha, theta, tau):
        own = self.y[self.r, None]
        if name == "sw":
            return self.block("s_pi", beta, alpha, theta, tau) - self.block("s2", beta, alpha, theta, tau)
        if name == "s_pi":

            def bernoulli(alpha):
                pi = self.pi(self.y[:, None], alpha, slice(None))[:, 0]
                return np.log(np.where(self.r, pi, 1 - pi))

            return scores(bernoulli, alpha)
        mean = expit(self.a @ theta) if self.case == "binary" else self.a @ theta
        if name == "h":
            return np.column_stack([self.a * (self.y - mean)[:, None], *((self.y - mean) ** 2 - t**2 for t in tau)])
        if name == "s1":
            values = scores(lambda b: np.log(self.conditional(own, b, alpha))[:, 0], beta)
            values[:, 3:] *= beta[3:]  # the score for log sigma
        elif name == "s2":
            values = scores(lambda a: np.log(self.conditional(own, beta, a))[:, 0], alpha)
        else:
            pi, h = self.pi(self.nodes, alpha, self.r), self.nodes - mean[self.r, None]
            if self.case == "tails":
                working = self.density(self.nodes, mean[self.r, None], tau[0]) * (pi > 0) * self.weights
                h = h - np.average(h, axis=1, weights=working)[:, None]
            integrand = h / np.where(pi > 0, pi, np.inf) * self.conditional(self.nodes, beta, alpha)
            values = self.a[self.r] * (integrand @ self.weights)[:, None]
        rows = np.zeros((len(self.y), values.shape[1]))
        rows[self.r] = values
        return rows

    def unpack(self, flat, free):
        ends = np.cumsum([len(self.start[name]) for name in free])[:-1]
        return self.start | dict(zip(free, np.split(flat, ends), strict=True))

    def system(self, moments, free, **fixed):
        def rows(flat):
            return np.hstack([self.block(name, **self.unpack(flat, free) | fixed) for name in moments])

        return rows, np.concatenate([self.start[name] for name in free])

    def solve(self, moments, free):
        rows, start = self.system(moments, free)
        return self.unpack(optimize.root(lambda flat: rows(flat).sum(axis=0), start).x, free)


@pytest.fixture(scope="module", params=CASES)
def plain(request):
    return Plain(request.param)


@pytest.mark.parametrize(("method", "design_score"), [("cml", "s_pi"), ("sw", "sw")])
def test_just_identified_methods_solve_the_thesis_equations(plain, method, design_score):
    moments, free = ["s1", design_score], ["beta", "alpha"]
    root, res = plain.solve(moments, free), plain.fit(method)
    errors = stacked_errors(plain.system(moments, free)[0], np.append(root["beta"], root["alpha"]))
    assert_allclose(plain.beta(res), root["beta"], atol=1e-5)
    assert_allclose(plain.errors(res), errors[: len(root["beta"])], rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "moments", "free"),
    [
        ("el2", ["s1", "u"], ["beta"]),
        ("el3", ["s1", "s_pi", "h", "u"], ["beta", "alpha", "theta", "tau"]),
        ("el5", ["s1", "sw", "h", "u"], ["beta", "alpha", "theta", "tau"]),
    ],
)
def test_auxiliary_methods_maximise_the_thesis_likelihoods(plain, method, moments, free):
    res, expected = plain.fit(method), mm.empirical_likelihood(*plain.system(moments, free))
    count = len(plain.start["beta"])
    assert res.converged and res.n_dropped_moments == 0
    assert_allclose(plain.beta(res), expected.params.to_numpy()[:count], atol=1e-4)
    if method != "el2":
        assert_allclose(plain.errors(res), expected.bse.to_numpy()[:count], rtol=1e-2)


@pytest.mark.parametrize(
    ("method", "moments", "free", "known"),
    [
        ("cml", ["s1"], ["beta"], True),
        ("el", ["s1", "s_pi", "s2"], ["beta"], True),
        ("el1", ["s1", "u"], ["beta"], True),
        ("el", ["s1", "s_pi", "s2"], ["beta", "alpha"], False),
        ("pseudo-el", ["s1", "s_pi", "s2"], ["beta"], False),
        ("el4", ["s1", "s_pi", "h", "u", "s2"], ["beta", "alpha", "theta"], False),
    ],
)
def test_remaining_methods_on_strata(method, moments, free, known):
    plain, fixed, more = Plain("strata"), {}, {}
    if known:
        fixed["alpha"] = np.array([0.3, 0.05, 0.5])
        more["selection"] = mm.Strata(CUTS, probs=fixed["alpha"])
    if method == "el1":
        fixed["theta"], more["auxiliary_params"] = np.array([-0.1, 1.1]), {"x": 1.1, "Intercept": -0.1}
    res, expected = plain.fit(method, **more), mm.empirical_likelihood(*plain.system(moments, free, **fixed))
    assert_allclose(plain.beta(res), expected.params.to_numpy()[:4], atol=1e-4)
    if method != "pseudo-el":
        assert_allclose(plain.errors(res), expected.bse.to_numpy()[:4], rtol=1e-2)


def test_el_with_a_logistic_design_uses_the_span_of_the_thesis_moments():
    plain = Plain("logistic")
    system = setting(plain.fit("el")._spec, Report(), known="score").system
    view = system.view([Eqs.CONDITIONAL, Eqs.SELECTION, Eqs.CONDITIONAL_SELECTION], [Params.MODEL])
    ours, beta = view.rows(view.start), np.append(view.start[:3], np.exp(view.start[3]))
    thesis = plain.system(["s1", "s_pi", "s2"], ["beta"])[0](beta)
    assert ours.shape == thesis.shape
    assert_allclose(ours @ np.linalg.lstsq(ours, thesis, rcond=None)[0], thesis, atol=1e-4)


def test_scores_and_jacobians_match_numerical_derivatives(plain):
    system = setting(plain.fit("el5")._spec, Report(), known="estimate", auxiliary=True).system
    likelihood, s1 = (system.view([name], [Params.MODEL]) for name in (Eqs.LOG_LIKELIHOOD, Eqs.CONDITIONAL))
    beta = s1.start + 0.1
    assert_allclose(s1.rows(beta), numerical_jacobian(likelihood.rows, beta)[:, 0], atol=1e-7)

    spread = [Eqs.AUXILIARY_SPREAD] if plain.case == "tails" else []
    design = [Eqs.CONDITIONAL, Eqs.CONDITIONAL_SELECTION, Eqs.SCOTT_WILD, Eqs.SELECTION]
    view = system.view([*design, Eqs.AUXILIARY, *spread, Eqs.AUXILIARY_GIVEN_SELECTION], list(system.values))
    at, rng = view.start * 1.05, np.random.default_rng(0)
    expected = numerical_jacobian(view.rows, at)
    weights, direction = rng.random(len(expected)), rng.normal(size=expected.shape[1])
    assert_allclose(view.jacobian(at).weighted(weights), np.einsum("j,jrp->rp", weights, expected), 1e-4, 1e-4)
    assert_allclose(view.jacobian(at).along(direction), np.einsum("r,jrp->jp", direction, expected), 1e-4, 1e-4)


@pytest.mark.parametrize("eta", [-200.0, -45.0, 0.3, 45.0, 200.0])
def test_interval_integrals_far_in_the_tails(eta):
    """Only the middle interval can be selected, and its mass is far below the smallest float."""
    low, high = -1 - eta, 1 - eta
    pieces = _outcome.intervals(np.array([eta]), np.ones(1), np.array([-1.0, 1.0]), np.array([[False, True, False]]))
    nearest = np.clip(0, low, high)
    mass, first, second = (
        integrate.quad(lambda t, f=f: f(t) * np.exp((nearest**2 - t**2) / 2), low, high, epsabs=0)[0]
        for f in (lambda t: 1, lambda t: t, lambda t: t**2 - 1)
    )
    assert_allclose(pieces.mass, [[0, 1, 0]])
    assert_allclose(pieces.log_unit, np.log(mass) + stats.norm.logpdf(nearest), rtol=1e-9)
    assert_allclose([pieces.first[0], pieces.second[0]], [[0, first / mass, 0], [0, second / mass, 0]], rtol=1e-7)


@pytest.mark.parametrize("selection", [mm.Strata(CUTS), "~ y + x"])
def test_ipw_with_clusters_is_the_stacked_sandwich(selection):
    data = draw("che-4.2", 600).assign(id=np.arange(600) // 3)
    res = mm.fit("y ~ z + x", data, selection=selection, method="ipw", groups="id", cov_type="sandwich")
    y, r, x = data.y.to_numpy(), data.z.notna().to_numpy(), np.column_stack([np.ones(600), data.z_full, data.x])
    smooth = isinstance(selection, str)
    w = np.column_stack([np.ones(600), y, data.x]) if smooth else np.eye(3)[np.searchsorted(CUTS, y)]

    def rows(params):
        pi = expit(w @ params[3:]) if smooth else w @ params[3:]
        return np.hstack([x * (r / pi * (y - x @ params[:3]))[:, None], w * (r - pi)[:, None]])

    model = res.working_models["selection"]
    errors = stacked_errors(rows, np.append(res.params, model.params), data.id.to_numpy())
    assert_allclose(np.append(res.bse, model.bse), errors, rtol=1e-5)
