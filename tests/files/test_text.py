import bz2
import gzip
import lzma
import tarfile
import unicodedata
import warnings

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from mdlmiss import MdlmissError, MdlmissWarning
from mdlmiss.files._read import read_table

HEADER = "id,sbp,site,therapy\n"
BODY = "1,120.5,Zürich,None\n2,,Malmö,Drug A\n3,-4.25,São Paulo,\n4,1350,Zürich,None\n"
CSV = HEADER + BODY
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(4)) + "\n"

SAME = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CSV).encode("utf-16-be"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "utf-32": CSV.encode("utf-32"),
    "excel unicode text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "windows line ends": CSV.replace("\n", "\r\n"),
    "old mac line ends": CSV.replace("\n", "\r"),
    "no final line end": CSV.rstrip(),
    "gzip": gzip.compress(EUROPEAN.encode("utf-16")),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "semicolons": CSV.replace(",", ";"),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": CSV.replace("120.5", '"120,5"').replace("-4.25", '"-4,25"'),
    "thousands commas": CSV.replace("1350", '"1,350"'),
    "thousands points": EUROPEAN.replace("1350", "1.350"),
    "thousands spaces": EUROPEAN.replace("1350", "1\u00a0350"),
    "typographic minus": CSV.replace("-", "\u2212"),
    "exponent": CSV.replace("1350", "1.35E+03"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Blood pressure study\n\n" + CSV,
    "padded title": "Blood pressure study,,,\n,,,\n" + CSV,
    "titles with commas": "Visit 1, 2024\nClinic A, ward 3\n" + EUROPEAN,
    "export details": "# Exported: 2024-01-02\nRecords:,4\n" + CSV,
    "group names above the header": "Patient,Measurements,,\n" + CSV,
    "code fence": f"```csv\n{CSV}```\n",
    "empty rows": CSV.replace("\n2", "\n\n,,,\n   \n2") + ",,,\n\n",
    "empty margins": "".join(f",{line},\n" for line in CSV.splitlines()),
    "stray spaces": CSV.replace(",", " , ").replace("\n", "\u00a0\n "),
    "spaces around quotes": CSV.replace("Malmö", ' "Malmö" '),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CSV.splitlines()),
    **{
        f"gap written {gap}": CSV.replace(",,", f",{gap},").replace(",\n", f",{gap}\n")
        for gap in ["NA", "N/A", "n/a", ".", "NaN", "#N/A", " NA "]
    },
}

SAME_WITH_WARNING = {
    "line 2 is not UTF-8.*'Zürich'": CSV.encode("cp1252"),
    "line 3 is not UTF-8.*'Malmö'": CSV.encode().replace("ö".encode(), b"\xf6"),
    "line 6 .*summary row": CSV + "Total,1466.25,,\n",
    "line 7 .*footnote": CSV + "\nSource: clinic records\n",
    "lines 2 and 3 .*Qualtrics": HEADER + 'Id,"Pressure, seated",Site,Therapy?\n' + IMPORT_IDS + BODY,
    "lines 2 and 4 .*Qualtrics": HEADER + 'Id,"Pressure\n(seated)",,Therapy?\n' + IMPORT_IDS + BODY,
    "line 2 is .*Qualtrics": HEADER + IMPORT_IDS + BODY,
    "line 4 repeats the column names": CSV.replace("\n3", f"\n{HEADER}3"),
}

REFUSED = {
    "is empty": "\n \n",
    "no records": HEADER,
    "no row of column names": BODY,
    "line 2 has 5 fields but the header has 4": CSV.replace("120.5", "120,5"),
    "line 4 has 5 fields": CSV.replace("-4.25", "-4,25"),
    "line 5 has 2 fields": CSV[: CSV.index("50,")],
    "quotation mark on line 3": CSV.replace("Malmö", '"Malmö'),
    "more than one column is called 'sbp'": CSV.replace("site", "sbp "),
    r"'mmHg'.*skip_rows=\[2\]": HEADER + ",mmHg,,\n" + BODY,
    "'1.250' in column 'x' could be 1.25 or 1250": "id;x\n1;1.250\n2;12.500\n",
    "'1,250' in column 'x' could be 1250 or 1.25": 'id,x\n1,"1,250"\n2,300\n',
    "not valid utf-16": CSV.encode("utf-16")[:-1],
    "not text": bytes(range(256)),
    "HTML": "<html><table><tr><td>1</td></tr></table></html>",
    "password-protected": b"\xd0\xcf\x11\xe0" + bytes(100),
    "compressed file may be damaged": gzip.compress(CSV.encode())[:-12],
    "compressed Stata file": gzip.compress(b"<stata_dta>"),
    "tar archive": gzip.compress(tarfile.TarInfo("table.csv").tobuf() + CSV.encode()),
    "R workspace": gzip.compress(b"RDX3\nX\n"),
}


@pytest.mark.parametrize("form", SAME)
def test_saved_form_gives_the_clean_table(form, read, clean):
    assert_frame_equal(read(SAME[form]), clean)


@pytest.mark.parametrize("message", SAME_WITH_WARNING)
def test_assumption_is_stated(message, read, clean):
    with pytest.warns(MdlmissWarning, match=message):
        assert_frame_equal(read(SAME_WITH_WARNING[message]), clean)


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_file_and_the_cause(message, read):
    with pytest.raises(MdlmissError, match=rf"table\.csv: .*{message}") as caught:
        read(REFUSED[message])
    assert "\n" not in str(caught.value)


def test_named_code_page(read, clean):
    assert_frame_equal(read(CSV.encode("cp1252"), encoding="cp1252"), clean)
    assert read("id,город\n1,Омск\n".encode("cp1251"), encoding="cp1251")["город"].tolist() == ["Омск"]


def test_options_settle_what_was_refused(read, clean):
    assert_frame_equal(read(HEADER + ",mmHg,,\n" + BODY, skip_rows=[2]), clean)
    assert read("id;x\n1;1.250\n", decimal=",")["x"].tolist() == [1250]
    assert read("id;x\n1;1.250\n", decimal=".")["x"].tolist() == [1.25]
    assert list(read("name,2019,2020\na,1,2\nb,3,4\n", header_row=1)) == ["name", "2019", "2020"]
    assert read("x\n1,5\n2,5\n", sep=";")["x"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ("id,0,6,12\n1,5,6,7\n2,5,6,8\n", ["id", "0", "6", "12"], 2),
        (",x,y\n0,1.5,a\n1,2.5,b\n", ["column_1", "x", "y"], 2),
        ("# of visits,y\n1,2\n3,5\n", ["# of visits", "y"], 2),
        ("Trial\ny,drug\n1,drug\n2,placebo\n3,drug\n", ["y", "drug"], 3),
        ("arm,cured\na,yes\nb,no\n", ["arm", "cured"], 2),
        ("weight, kg;height, m\n70,5;1,8\n60,5;1,7\n", ["weight, kg", "height, m"], 2),
        ("id,answers\n1,1;2;3\n2,2;3;4\n", ["id", "answers"], 2),
        ('id,"blood\npressure"\n1,2\n', ["id", "blood pressure"], 1),
        ("id  x    y\n 1  .    a\n10  2.5  b\n", ["id", "x", "y"], 2),
        ("id,x,y\nP1,1,2\nP2,3,5\nP3,,\n", ["id", "x", "y"], 3),
        ("x\n1\n\n3\n\n", ["x"], 3),
        ("surgery,y\ntotal,1\npartial,2\ntotal,4\n", ["surgery", "y"], 3),
    ],
)
def test_no_record_is_lost_and_no_name_mistaken(text, names, rows, read):
    frame = read(text)
    assert (list(frame), len(frame)) == (names, rows)


@pytest.mark.parametrize("first", ["P1,1,seen", "P1,NA,seen", "P1,2,phoned"])
def test_unnamed_column_does_not_make_a_record_the_header(first, read):
    with pytest.warns(MdlmissWarning, match="column_3"):
        frame = read(f"id,x,\n{first}\nP2,2,\nP3,5,phoned\n")
    assert frame["id"].tolist() == ["P1", "P2", "P3"]


def test_survey_export_without_import_ids(read):
    with pytest.warns(MdlmissWarning, match="line 2 is .*Qualtrics"):
        frame = read("ResponseId,Q1\nResponse ID,Do you smoke?\nR_1,Yes\nR_2,No\n")
    assert frame["Q1"].tolist() == ["Yes", "No"]


def test_row_names_from_r(read):
    with pytest.warns(MdlmissWarning, match="row names"):
        frame = read('"x" "arm"\n"1" 1.5 "a"\n"2" NA "b"\n"3" 2.5 "a"\n')
    assert frame["arm"].tolist() == ["a", "b", "a"]


def test_stray_quotes_that_swallow_rows(read):
    with pytest.warns(MdlmissWarning, match="from line 2 to line 3"):
        read('id,note,y\n1,"tall,3\n2,six feet 2",4\n3,short,5\n')


def test_unlabelled_totals(read):
    with pytest.warns(MdlmissWarning, match=r"sum of its column.*skip_rows=\[5\]"):
        read("id,x,y\na,1,2.5\nb,2,3\nc,4,1\n,7,6.5\n")


def test_content_outranks_the_extension(read, clean):
    assert_frame_equal(read(CSV.replace(",", "\t"), name="export.XLS"), clean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "Data"}, "sheet= does not apply to text files"),
        ({"sep": ";;"}, "one character"),
        ({"decimal": "comma"}, "decimal must be"),
        ({"encoding": "klingon"}, "not a known encoding"),
        ({"encoding": "ascii"}, "line 2 is not valid ascii"),
        ({"header_row": 0}, "counted from 1"),
        ({"header_row": 40}, "header_row=40 is empty"),
        ({"skip_rows": 2}, "list of row numbers"),
        ({"na_values": {"spb": -99}}, "'spb', but the columns are id, sbp"),
        ({"na_values": [None]}, "text or numbers"),
    ],
)
def test_bad_option(options, message, read):
    with pytest.raises(MdlmissError, match=message):
        read(CSV, **options)


def test_bad_path(tmp_path):
    for path, message in [(tmp_path / "absent.csv", "no such file"), (tmp_path, "folder"), (3, "path of a")]:
        with pytest.raises(MdlmissError, match=message):
            read_table(path)


PIECES = [
    *',,,;\t\n\n\n" .-#\0',
    "1",
    "2.5",
    "1,250",
    "x",
    "y",
    "NA",
    "é",
    "Total",
    "true",
    "2024-01-31",
    "inf",
]


@settings(max_examples=300, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_a_table_or_a_one_line_error(read, text):
    warnings.simplefilter("ignore", MdlmissWarning)
    try:
        frame = read(text)
    except MdlmissError as error:
        assert "\n" not in str(error)
    else:
        assert not frame.empty and frame.columns.is_unique
