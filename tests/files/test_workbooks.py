import datetime
import io
import re
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt
from pandas.testing import assert_frame_equal

from mdlmiss import MdlmissError, MdlmissWarning

ERROR = "#DIV/0!"


def xls(sheets, merged):
    book, saved = xlwt.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.add_sheet(title, cell_overwrite_ok=True)
        if merged:
            page.merge(1, 2, 0, 0)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if value == ERROR:
                    page.row(i).set_cell_error(j, value)
                elif isinstance(value, datetime.date):
                    page.write(i, j, value, xlwt.easyxf(num_format_str="DD/MM/YYYY"))
                elif value is not None:
                    page.write(i, j, value)
    book.save(saved)
    return saved.getvalue()


def ods(sheets, merged):
    def cell(value, span):
        kind, name = {
            bool: ("boolean", "boolean-value"),
            datetime.date: ("date", "date-value"),
            str: ("string", "string-value"),
        }.get(type(value), ("float", "value"))
        shown = str(value).lower() if kind == "boolean" else "" if value == ERROR else value
        about = "" if value is None else f'office:value-type="{kind}" office:{name}="{shown}"'
        about += ' table:formula="of:=1/0" calcext:value-type="error"' * (value == ERROR)
        about += ' table:number-rows-spanned="2"' * span
        return f"<table:table-cell {about}>{'' if value is None else f'<text:p>{value}</text:p>'}</table:table-cell>"

    body = ""
    for title, rows in sheets.items():
        lines = ("".join(cell(v, merged and (i, j) == (1, 0)) for j, v in enumerate(row)) for i, row in enumerate(rows))
        body += f'<table:table table:name="{title}">'
        body += "".join(f"<table:table-row>{line}</table:table-row>" for line in lines) + "</table:table>"
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    spaces += ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    body = f"<office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>"
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {spaces}>{body}</office:document-content>",
        }
    )


def zipped(parts):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return saved.getvalue()


@pytest.fixture(params=[xls, ods])
def workbook(request):
    return lambda merged=False, **sheets: request.param(sheets, merged)


def test_sheet_as_people_lay_it_out(workbook, read, clean):
    rows = [
        [None],
        ["Blood pressure study"],
        [None, "id ", "sbp", "site", "therapy"],
        [None, 1, "120,5", "Zürich ", "None"],
        [None, 2, "N/A", "Malmö", "Drug A"],
        [None, "3", -4.25, "São Paulo"],
        [None, 4, 1350, "Zürich", "None"],
        [None, "N", 3],
    ]
    with pytest.warns(MdlmissWarning, match=r"row 8 \('N'\)"):
        assert_frame_equal(read(workbook(Notes=[["Read me"], ["Version 2"]], Data=rows)), clean)


def test_types_and_merged_cells(workbook, read):
    day = datetime.date(2024, 1, 31)
    rows = [["id", "day", "ill", 12], [1, day, True, 2.5], [None, None, False, 3], [2, day, True, 4]]
    assert read(workbook(merged=True, Data=rows)).to_dict("list") == {
        "id": [1, 1, 2],
        "day": [pd.Timestamp(day), pd.NaT, pd.Timestamp(day)],
        "ill": [True, False, True],
        "12": [2.5, 3, 4],
    }


def test_error_cell_is_not_a_gap(workbook, read):
    with pytest.warns(MdlmissWarning, match="'#DIV/0!' on row 3"):
        read(workbook(Data=[["x", "y"], [1, 2.5], [2, ERROR], [3, 4.5]]))


def test_choice_of_sheet_and_damage(workbook, read):
    saved = workbook(Raw=[["x", "y"], [1, 2]], Final=[["x", "y"], [3, 4]])
    with pytest.raises(MdlmissError, match=r"'Raw', 'Final'.*sheet="):
        read(saved)
    assert read(saved, sheet="Final")["x"].tolist() == [3]
    with pytest.raises(MdlmissError, match="may be damaged"):
        read(saved[:600])


def test_decorated_xlsx_needs_no_change_to_the_warning_filters(read, monkeypatch):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [["x", "day"], [1.5, datetime.date(2024, 1, 31)]]:
        book.active.append(row)
    book.create_chartsheet().add_chart(openpyxl.chart.BarChart())
    book.save(saved)
    with zipfile.ZipFile(saved) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    extras = b"<headerFooter><oddHeader>plain</oddHeader></headerFooter><extLst><ext uri='{X}'/></extLst></worksheet>"
    parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(b"</worksheet>", extras)
    parts["xl/styles.xml"] = re.sub(rb"<cellStyles.*</cellStyles>", b"", parts["xl/styles.xml"])
    with pytest.warns(UserWarning):
        openpyxl.load_workbook(io.BytesIO(zipped(parts)))
    warnings.simplefilter("error")
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "filterwarnings")
        assert read(zipped(parts)).to_dict("list") == {"x": [1.5], "day": [pd.Timestamp(2024, 1, 31)]}
