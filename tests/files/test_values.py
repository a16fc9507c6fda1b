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
        ([1, 2, 7, 1], 7),
        ([1, 2, 3, 4, 5, 8], 8),
        ([1, 2, 3, 4, 5, 6, 7, 9], 9),
        ([1, 2, 2, 4, 5, 9], 9),
        ([1, 2, -1, 1], -1),
        ([0, 1, 2, 3, 4, -1], -1),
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
    ("scale", "codes"),
    [([1, 2], [7, 9]), ([1, 2, 3, 4, 5], [7, 8, 9]), ([0, 1], [8, 9, 99]), ([1, 2, 3], [-2, -1]), ([1, 2], [-1, 9])],
)
def test_several_codes_beside_a_short_scale(scale, codes, column):
    with pytest.warns(MdlmissWarning) as caught:
        column(scale * 10 + codes)
    assert [str(warning.message).split("pass ")[1] for warning in caught] == [f"na_values={{'x': {codes}}}."]


@pytest.mark.parametrize(
    "values",
    [
        *(range(1, 100), range(1, 1000), range(-12, 12), range(11), range(1, 10), range(-3, 4), [70, 77, 88, 99, 110]),
        *([0, 3, 6, 9], [0, 4, 8] * 3, [0, 1, 2, 4, 8] * 3, [0, 1, 3, 7] * 3, [1, 3, 5, 7, 9], [4, 6, 8], [5, 6, 8]),
        *([-1, 0, 1], [-1, 1], [-2, -1, 1, 2], [-1, 0.5, 2]),
        np.repeat([0, 1, 2, 3, 4, 5, 7], [27, 54, 54, 36, 18, 7, 1]).tolist(),
    ],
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
    assert (
        column(
            [
                "None",
                "Mild",
                "Na",
                "Nan",
                "Known",
                "1blank",
                ".dk",
                "Not at all",
                "No",
                "Refused surgery",
                "No response",
            ]
        )
        .notna()
        .all()
    )
    assert column(["NA", "EU", ""], keep_default_na=False).isna().tolist() == [False, False, True]
    assert column(["+", "-", "++"]).notna().all() and column(["DE", "DK", "SE"]).notna().all()


def test_not_applicable_in_any_case_is_a_gap(column):
    assert column([1.5, "N/a", "n/A", "#n/a"]).isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    "word",
    [
        "NULL",
        "?",
        "missing",
        "-99",
        "-",
        "\u2014",
        "REFUSED",
        "Don't know",
        "Don\u2019t Know / Not sure",
        "dont know",
        "Unknown",
        "9 - Not recorded",
        "Prefer not to say",
        "(Missing)",
        "Refused (7)",
        "[8] Unknown",
        "not_applicable",
        "N.A.",
        "DK",
    ],
)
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
    assert column(["01/02/2024", "03/02/2024"]).tolist() == ["01/02/2024", "03/02/2024"]


@pytest.mark.parametrize("twin", ["drug a", "Drug A.", "DrugA", "Drug \uff21"])
def test_two_spellings_of_a_category(twin, column):
    with pytest.warns(MdlmissWarning, match=f"'Drug A' and '{twin}'"):
        assert column(["Drug A", twin, "Drug B"]).nunique() == 3


def test_empty_column_is_numeric(column):
    assert column(["", "NA"]).dtype == float
