import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mdlmiss as mm
from mdlmiss.formula._separate import separate

RNG = np.random.default_rng(0)
FULL = pd.DataFrame(RNG.normal(size=(120, 3)), columns=["y", "z", "v"]).assign(
    x=RNG.uniform(1, 3, 120), g=RNG.choice(list("abc"), 120)
)
SEEN = np.arange(120) % 4 > 0


def spec_of(terms, data):
    return mm.fit(f"y ~ {terms}", data, method="cc")._spec


def separated(terms, hidden=("x",)):
    spec = spec_of(terms, FULL.assign(**{name: FULL[name].where(SEEN) for name in hidden}))
    return separate(spec.design, spec.table, spec.incomplete, spec.complete)


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("x + z", 1),
        ("x * z", 1),
        ("x:g", 1),
        ("np.log(x) * g + z", 1),
        ("x + I(x**2) * z", 2),
        ("I(x - z)", 1),
        ("I((x + z)**2)", 2),
        ("x - 1", 1),
    ],
)
def test_the_hidden_values_rebuild_the_full_design_in_every_row(terms, count):
    parts = separated(terms)
    features = parts.features_at(FULL.x.to_numpy())
    assert features.shape == (120, count)
    assert_allclose(parts.features, features * SEEN[:, None], atol=1e-12)
    assert_allclose(parts.combine(np.c_[np.ones(120), features]), spec_of(terms, FULL).design.matrix, atol=1e-9)


@pytest.mark.parametrize(("terms", "hidden", "count"), [("g * z", ("g",), 2), ("x * v + z", ("x", "v"), 3)])
def test_categories_and_blocks(terms, hidden, count):
    parts = separated(terms, hidden)
    assert parts.features.shape[1] == count
    rebuilt = parts.combine(np.c_[np.ones(120), parts.features])
    assert_allclose(rebuilt[SEEN], spec_of(terms, FULL).design.matrix[SEEN], atol=1e-9)


def test_modifiers_are_what_the_covariate_interacts_with():
    assert separated("x + z * v").modifiers().size == 0
    (modifier,) = separated("x * z + v").modifiers().T
    assert abs(np.corrcoef(modifier, FULL.z)[0, 1]) == pytest.approx(1)


def test_a_term_that_is_no_sum_of_products_is_refused():
    with pytest.raises(mm.MdlmissError, match=r"not a sum of products.*'ipw'"):
        separated("np.exp(x * z)")
