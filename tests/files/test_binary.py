import datetime
import decimal
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from mdlmiss import MdlmissError, MdlmissWarning
from mdlmiss.files._read import read_table

WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture
def save(tmp_path):
    def save(frame, extension, **options):
        path = tmp_path / f"table.{extension}"
        WRITERS[extension](frame, str(path), **options)
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def workbook(merge=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        if merge:
            page.merge_cells(merge)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


@pytest.mark.parametrize("extension", WRITERS)
def test_format_gives_the_clean_table(extension, save, clean):
    path = save(clean, extension)
    assert_frame_equal(read_table(path), clean)
    assert_frame_equal(read_table(path.rename(path.with_suffix(".csv"))), clean)


@pytest.mark.parametrize("extension", WRITERS)
def test_codes_and_spaces(extension, save):
    path = save(pd.DataFrame({"x": [0.0, -99.0, 2.5], "arm": [" a", "NA", "a "]}), extension)
    with pytest.warns(MdlmissWarning, match="-99"):
        assert read_table(path)["x"].tolist() == [0, -99, 2.5]
    expected = pd.DataFrame({"x": [0, np.nan, 2.5], "arm": ["a", np.nan, "a"]})
    assert_frame_equal(read_table(path, na_values=-99), expected)


@pytest.mark.parametrize("extension", WRITERS)
def test_dates(extension, save):
    path = save(pd.DataFrame({"id": [1, 2], "day": [datetime.date(2024, 1, 31), None]}), extension)
    assert read_table(path)["day"].tolist() == [pd.Timestamp(2024, 1, 31), pd.NaT]


@pytest.mark.parametrize("extension", WRITERS)
def test_truncated_file(extension, save, clean):
    path = save(clean, extension)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(MdlmissError, match="may be damaged"):
        read_table(path)


@pytest.mark.parametrize("extension", WRITERS)
def test_file_cut_among_its_records(extension, save):
    path = save(pd.DataFrame(np.random.default_rng(0).random((500, 3)), columns=list("xyz")), extension)
    path.write_bytes(path.read_bytes()[:-3001])
    with pytest.raises(MdlmissError, match="damaged"):
        read_table(path)


def test_spss_portable(tmp_path):
    frame = pd.DataFrame({"X": [1.5, np.nan], "ARM": ["None", "a"]})
    pyreadstat.write_por(frame, str(tmp_path / "table.por"))
    assert_frame_equal(read_table(tmp_path / "table.por"), frame)


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("library_header", [0, 240])
def test_transport_file_with_several_members(version, library_header, save):
    tables = {"DM": pd.DataFrame({"u": [5.5, 6, 7], "v": [1, 2, 4]}), "VS": pd.DataFrame({"w": [8.5, 9]})}
    first, second = (
        save(tables[name], "xpt", table_name=name, file_format_version=version).read_bytes() for name in tables
    )
    path = save(tables["DM"], "xpt")
    path.write_bytes(first + second[library_header:])
    with pytest.raises(MdlmissError, match=r"several data sets: 'DM', 'VS'.*sheet="):
        read_table(path)
    with pytest.raises(MdlmissError, match="no single data set 'AE'"):
        read_table(path, sheet="AE")
    for name, table in tables.items():
        assert_frame_equal(read_table(path, sheet=name.lower()), table)


def test_sas7bdat(originals):
    path = originals / "bsitotal.sas7bdat"
    np.testing.assert_array_equal(read_table(path)["bsi_gsi"], pd.read_sas(path, encoding="latin-1")["bsi_gsi"])


@pytest.mark.parametrize("extension", ["dta", "sav"])
def test_value_labels(extension, save):
    frame = pd.DataFrame({"dose": [3, 1, 2, 1], "ill": [0, 1, 1, 0], "age": [30, 50, 40, 55]})
    labels = {"dose": {1: "None", 2: "Low", 3: "High"}, "ill": {0: "No", 1: "Yes"}, "age": {55: "Refused"}}
    path = save(frame, extension, variable_value_labels=labels)
    with pytest.warns(MdlmissWarning, match=r"55 \(Refused\)"):
        table = read_table(path)
    assert table["dose"].tolist() == ["High", "None", "Low", "None"]
    assert table["dose"].cat.categories.tolist() == ["None", "Low", "High"]
    assert_frame_equal(table[["ill", "age"]], frame[["ill", "age"]])
    assert read_table(path, na_values="Refused")["age"].isna().tolist() == [False, False, False, True]
    assert_frame_equal(read_table(path, labels=False), frame)


@pytest.mark.parametrize("extension", ["dta", "sav"])
def test_label_that_means_no_answer(extension, save):
    frame = pd.DataFrame({"pain": [1, 2, 3, 4], "race": [1, 2, 9, 1]})
    labels = {"pain": {1: "Mild", 2: "Bad", 3: "Don't know", 4: "Refused"}, "race": {1: "A", 2: "B", 9: "Other"}}
    path = save(frame, extension, variable_value_labels=labels)
    with pytest.warns(MdlmissWarning, match="'pain' holds \"Don't know\" and 'Refused'") as caught:
        assert read_table(path)["pain"].notna().all()
    assert len(caught) == 1
    assert read_table(path, na_values={"pain": ["Don't know", 4]})["pain"].cat.categories.tolist() == ["Mild", "Bad"]


def test_gaps_that_the_file_declares(save):
    spss = save(pd.DataFrame({"x": [1.5, -99]}), "sav", missing_ranges={"x": [-99]})
    stata = save(pd.DataFrame({"x": [1.5, "a"]}), "dta", missing_user_values={"x": ["a"]})
    for path in (spss, stata):
        np.testing.assert_array_equal(read_table(path)["x"], [1.5, np.nan])


def test_parquet_types(save):
    frame = pd.DataFrame(
        {
            "id": [2**60 + 1, 2**60 + 2, 2**60 + 3],
            "stage": pd.Categorical(["II", "NA", "I"], ["II", "I", "NA"], ordered=True),
            "dose": [decimal.Decimal("1.5"), None, decimal.Decimal("2.5")],
            "count": pd.array([1, None, 3], "Int64"),
            "bmi": np.array([20.5, 99.9, 30], "float32"),
            "ill": [True, None, False],
        }
    )
    expected = frame.assign(
        stage=frame["stage"].cat.remove_categories("NA").cat.reorder_categories(["II", "I"]),
        dose=[1.5, np.nan, 2.5],
        count=[1, np.nan, 3],
        bmi=[20.5, np.nan, 30],
        ill=frame["ill"].astype("boolean"),
    )
    assert_frame_equal(read_table(save(frame.set_index("id"), "parquet"), na_values=99.9), expected)


def test_numbers_that_the_file_stores_as_text(save):
    with pytest.warns(MdlmissWarning, match="stores them as text"):
        assert read_table(save(pd.DataFrame({"x": ["1.5", "2"]}), "sav"))["x"].tolist() == ["1.5", "2"]


def test_absent_reader(save, clean, monkeypatch):
    path = save(clean, "dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(MdlmissError, match=r"needs pyreadstat.*'io' extra"):
        read_table(path)


def test_sheet_as_people_lay_it_out(workbook, clean):
    rows = [
        ["Blood pressure study"],
        [],
        [None, "id ", "sbp", "site", "therapy"],
        [None, 1, "120,5", "Zürich ", "None"],
        [None, 2, "N/A", "Malmö", "Drug A"],
        [],
        [None, "3", -4.25, "São Paulo", "#N/A"],
        [None, 4, 1350, "Zürich", "None"],
    ]
    assert_frame_equal(read_table(workbook(Notes=[["Read me"], ["Version 2"]], Data=rows)), clean)


def test_several_tables_need_a_choice(workbook):
    path = workbook(Raw=[["x", "y"], [1, 2]], Final=[["x", "y"], [3, 4]])
    with pytest.raises(MdlmissError, match=r"'Raw', 'Final'.*sheet="):
        read_table(path)
    with pytest.raises(MdlmissError, match="no sheet 'Last'"):
        read_table(path, sheet="Last")
    assert read_table(path, sheet="Final")["x"].tolist() == [3]


def test_merged_cells_are_not_gaps(workbook):
    path = workbook(merge="A2:A3", Data=[["id", "y"], [1, 5], [None, 6], [2, 7]])
    assert read_table(path)["id"].tolist() == [1, 1, 2]


def test_uncalculated_formula_is_not_a_gap(workbook):
    with pytest.raises(MdlmissError, match="cell B2 has no saved result"):
        read_table(workbook(Data=[["x", "y"], [1, "=A2*2"]]))
