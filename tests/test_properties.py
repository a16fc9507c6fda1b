"""What must hold for every method of every problem."""

import ast
import pickle
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mdlmiss as mm
from tests.problems import EXAMPLES, METHODS

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
# rlsr tunes itself to each coefficient, the intercept included, so it depends a little on the coding.
INVARIANT = [pair for pair in METHODS if pair[1] != "rlsr"]
every_method = pytest.mark.parametrize(("name", "method"), METHODS)
quick = settings(max_examples=3, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


def assert_same(found, expected, units=1.0):
    assert (found.method, found.nobs, found.converged) == (expected.method, expected.nobs, expected.converged)
    assert ((found.params * units - expected.params).abs() < 1e-3 * expected.bse).all()
    assert_allclose(found.bse * np.abs(units), expected.bse, rtol=2e-3)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_default_is_the_first_method_or_its_counterpart(name):
    example = EXAMPLES[name]
    results, (first, method) = example.fit(example.data()), next(iter(example.problem.methods.items()))
    assert results.problem == example.problem.title and results.method in (first, method.counterpart)
    assert_same(results, example.fit(example.data(), results.method))


@every_method
@quick
@given(seed=seeds, labels=st.sampled_from([str, float, lambda value: -(value**2)]))
def test_row_order_index_and_ids_change_nothing(name, method, seed, labels):
    example = EXAMPLES[name]
    data = example.data(seed)
    order = np.random.default_rng(seed).permutation(len(data))
    other = data.iloc[order].rename(index=lambda label: labels(label // 2))
    if "id" in other:
        other["id"] = other.id.map(labels).to_numpy()
    found, expected = example.fit(other, method), example.fit(data, method)
    assert_same(found, expected)
    assert found.fittedvalues.index.equals(other.index)
    assert_allclose(found.fittedvalues, expected.fittedvalues.iloc[order], atol=1e-3)


@every_method
@quick
@given(seed=seeds, factor=st.sampled_from([1e-6, -3.0, 1e5]))
def test_the_units_of_a_covariate_change_only_its_coefficient(name, method, seed, factor):
    example = EXAMPLES[name]
    data = example.data(seed)
    expected = example.fit(data, method)
    factor = abs(factor) if method == "mi" else factor  # the order of the values deals out the random numbers
    found = example.fit(data.assign(**{example.covariate: factor * data[example.covariate]}), method)
    assert_same(found, expected, np.where(expected.params.index == example.covariate, factor, 1.0))


@pytest.mark.parametrize(("name", "method"), INVARIANT)
def test_a_distant_origin_changes_no_slope_or_is_refused(name, method):
    example = EXAMPLES[name]
    data = example.data()
    column, expected = data[example.covariate], example.fit(data, method)
    found = example.fit(data.assign(**{example.covariate: column + 5e3 * column.std()}), method)
    assert ((found.params - expected.params).abs() < 0.01 * expected.bse).drop("Intercept", errors="ignore").all()
    assert_allclose((found.bse / expected.bse).drop("Intercept", errors="ignore"), 1, atol=0.01)
    with pytest.raises(mm.MdlmissError, match=r"center\(\)"):
        example.fit(data.assign(**{example.covariate: column + 2e4 * column.std()}), method)


@pytest.mark.parametrize(
    ("name", "method"), [pair for pair in INVARIANT if pair[0] in ("outcome", "covariate", "partial")]
)
def test_a_level_with_no_gaps_gives_one_fit_in_either_coding(name, method):
    example = EXAMPLES[name]
    data = example.data()
    level = data[example.gappy].notna() & (data.index % 4 == 0)
    formula = example.arguments["formula"] + " + g"
    one, other = (example.fit(data.assign(g=1.0 * g), method, formula=formula) for g in (level, ~level))
    assert one.converged and other.converged
    assert_allclose([one.params["g"], one.bse["g"]], [-other.params["g"], other.bse["g"]], atol=1e-3 * one.bse["g"])


@pytest.mark.parametrize(("name", "method"), [pair for pair in METHODS if pair[0] not in ("complete", "unbalanced")])
def test_with_nothing_missing_a_method_is_its_complete_data_fit(name, method):
    example = EXAMPLES[name]
    data = example.filled()
    plain = {key: value for key, value in example.arguments.items() if key in ("formula", "groups", "time")}
    usual = "cel" if method.startswith("cel") else "mmrm" if method == "mmrm" else "cc"
    expected = mm.fit(data=data, method=usual, **plain)
    found = example.fit(data, method)
    assert found.n_incomplete == 0
    assert_allclose(found.params, expected.params, atol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=1e-5)


@every_method
def test_pickled_results_predict_and_summarise_as_before(name, method):
    example = EXAMPLES[name]
    data = example.data()
    results = example.fit(data, method)
    copy = pickle.loads(pickle.dumps(results))
    assert str(copy.summary()) == str(results.summary())
    assert copy.predict(data).equals(results.predict(data))
    assert_allclose(results.predict(data), results.fittedvalues)
    for key, model in results.working_models.items():
        assert np.isfinite(model.bse).all() and copy.working_models[key].params.equals(model.params)


LAYERS = [
    {"errors", "_wording"},
    {"_warn"},
    {"numerics", "files", "datasets"},
    {"working", "_records"},
    {"formula"},
    {"estimators"},
    {"results"},
    {"api", "_empirical_likelihood", "_impute", "_pool"},
    {"studies"},
    {"__init__"},
    {"_flags", "_arguments"},
    {"cli"},
    {"__main__"},
]


def test_imports_run_one_way_and_formulaic_stays_in_its_folder():
    level = {part: k for k, layer in enumerate(LAYERS) for part in layer}
    root = Path(mm.__file__).parent
    for path in root.rglob("*.py"):
        own = path.relative_to(root).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    first, *rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    if first == "mdlmiss" and (target := rest[0] if rest else "__init__") != own:
                        assert level[target] < level[own], f"{path} imports {target}"
                    assert first != "formulaic" or own == "formula", path
                    assert first != "pandas" or own not in ("numerics", "working"), path


def test_no_modules_import_each_other_even_for_annotations():
    root, graph = Path(mm.__file__).parent, {}
    for path in root.rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        names = {name for node in nodes for one in node.names for name in (node.module, f"{node.module}.{one.name}")}
        graph[".".join(("mdlmiss", *path.relative_to(root).with_suffix("").parts))] = names
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()  # a circle raises


def test_importing_the_package_leaves_the_slow_libraries_alone():
    code = "import sys, mdlmiss; print(*{'numba', 'statsmodels', 'matplotlib', 'joblib', 'pooch'} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip()
