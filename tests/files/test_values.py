import numpy as np
import pandas as pd
import pytest

from mdlmiss import MdlmissWarning


@pytest.fixture
def column(read):
    """Read values as the column x of a CSV file."""

    def column(values, **options):
        return read("id,x\n" + "".join(f'{i},"{value}"\n' for i, value in enumerate(values)), **options)["x"]

    return column


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([120, 135, -99, 150], -99),
        ([120.5, 135, 999, 150], 999),
        ([-3.5, 2, -999, 1], -999),
        ([0, 1, 9, 1], 9),
        ([0, 1, -9, 1], -9),
        ([22.5, 31, 99.9, 27], 99.9),
        ([*range(20, 86), 99, 99, 99], 99),
        ([*range(20, 86), -1], -1),
        ([*range(0, 5000, 100), *[999] * 20], 999),
    ],
)
def test_code_is_a_gap_only_when_listed(values, code, column):
    with pytest.warns(MdlmissWarning, match=rf"na_values=\{{'x': \[{code}\]\}}"):
        assert column(values).tolist() == values
    expected = [np.nan if value == code else value for value in values]
    for na_values in (code, [code], str(code), {"x": [code]}):
        np.testing.assert_array_equal(column(values, na_values=na_values), expected)


@pytest.mark.parametrize(
    "values", [range(1, 100), range(1, 1000), [70, 77, 88, 99, 110], [0, 3, 6, 9], [-1, 0, 1], range(-12, 12)]
)
def test_ordinary_numbers_raise_no_suspicion(values, column):
    assert column(values).tolist() == list(values)


def test_code_matches_any_spelling_of_its_number(read):
    frame = read("id;x\n1;-99,0\n2;1,5\n3;-99\n4;-99,00\n", na_values=-99)
    assert frame["x"].isna().tolist() == [True, False, True, True]


def test_code_for_one_column_spares_the_others(read):
    frame = read("x,y\n5,5\n6,7\n", na_values={"x": 5})
    assert frame.isna().sum().tolist() == [1, 0]


def test_categories_that_resemble_gaps_stay(column):
    assert column(["None", "Mild", "Na", "Nan", "Unknown"]).notna().all()
    assert column(["NA", "EU", ""], keep_default_na=False).isna().tolist() == [False, False, True]


@pytest.mark.parametrize("word", ["NULL", "?", "missing", "-99"])
def test_suspicious_category(word, column):
    with pytest.warns(MdlmissWarning, match="may stand for a gap"):
        assert column(["a", "b", word]).notna().all()
    assert column(["a", "b", word], na_values=[word]).isna().sum() == 1


@pytest.mark.parametrize("stray", ["<5", "refused", "#DIV/0!", "(4.5)", "12%", "None", "1,5", "10²", "1_0"])
def test_text_among_numbers_is_neither_a_gap_nor_a_number(stray, column):
    with pytest.warns(MdlmissWarning, match="left as text.* on line 4") as caught:
        assert column([1.5, 2.5, stray, 4.5]).tolist() == ["1.5", "2.5", stray, "4.5"]
    assert repr(stray) in str(caught[0].message)


def test_other_columns_settle_the_decimal_mark(read):
    assert read("x;y\n1,5;1.250\n")["y"].tolist() == [1250]
    assert read("x;y\n1.5;1.250\n")["y"].tolist() == [1.25]
    assert read("x,y\n1,1.250\n")["y"].tolist() == [1.25]


def test_two_decimal_marks(read):
    with pytest.warns(MdlmissWarning, match="'x' has decimal points and 'y' has decimal commas"):
        assert read("x;y\n1.5;2,5\n").iloc[0].tolist() == [1.5, 2.5]


def test_numbers_keep_every_digit(column):
    values = np.random.default_rng(0).normal(size=50).tolist()
    assert column(values).tolist() == values


def test_identifiers_never_merge(column):
    assert column(["90071992547409921", "90071992547409922", ""]).nunique() == 2
    with pytest.warns(MdlmissWarning, match="'007' and '7'"):
        assert column(["007", "7", "8"]).nunique() == 3
    assert column(["01", "02", "10"]).tolist() == [1, 2, 10]


def test_truth_values(column):
    assert column(["TRUE", "false"]).to_numpy().tolist() == [True, False]
    assert column(["TRUE", "", "False"]).tolist() == [True, pd.NA, False]


def test_only_unambiguous_dates_are_converted(column):
    assert column(["2024-01-31", ""]).tolist() == [pd.Timestamp(2024, 1, 31), pd.NaT]
    with pytest.warns(MdlmissWarning, match="dates such as '01/02/2024'"):
        assert column(["01/02/2024", "03/02/2024"]).tolist() == ["01/02/2024", "03/02/2024"]


@pytest.mark.parametrize("twin", ["drug a", "Drug A.", "DrugA", "Drug \uff21"])
def test_two_spellings_of_a_category(twin, column):
    with pytest.warns(MdlmissWarning, match=f"'Drug A' and '{twin}'"):
        assert column(["Drug A", twin, "Drug B"]).nunique() == 3


def test_empty_column_is_numeric(column):
    assert column(["", "NA"]).dtype == float
