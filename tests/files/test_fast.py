"""The compiled reader gives exactly what reading every cell gives, or stands aside."""

import gzip
import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mdlmiss import MdlmissError
from mdlmiss.files import _fast, _read
from mdlmiss.files._read import load

N = 450


def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(N),
            "code": [f"P{k}" for k in range(N)],
            "x": rng.normal(size=N) * 10.0 ** rng.integers(-30, 9, N),
            "y": np.where(rng.random(N) < 0.3, np.nan, rng.normal(120, 9, N).round(3)),
            "yn": rng.choice([1, 2, 9], N),
            "site": rng.choice(["Zürich", "Malmö, Skåne", 'the "Old" wing', "Refused", None], N),
            "ill": rng.random(N) < 0.5,
            "day": np.datetime64("2024-01-01") + rng.integers(0, 300, N),
        }
    )


TABLE = table()
CSV = TABLE.to_csv(index=False, lineterminator="\n")


def outcome(path, options):
    try:
        return load(path, **options)
    except MdlmissError as error:
        return str(error)


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """Check that the two readers agree on a file, and tell whether the compiled one read it."""
    monkeypatch.setattr(_fast, "BLOCK_BYTES", 12_000)
    warnings.simplefilter("error")

    def compare(content, **options):
        path, results = tmp_path / "t.csv", []
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with monkeypatch.context() as patch:
            patch.setattr(_read, "read_clean", lambda *a, **k: results.append(_fast.read_clean(*a, **k)) or results[0])
            fast = outcome(path, options)
            patch.setattr(_read, "read_clean", lambda *a, **k: None)
            careful = outcome(path, options)
        if isinstance(careful, str):
            assert fast == careful
            return False
        assert_frame_equal(fast.frame, careful.frame, check_exact=True)
        assert (fast.notes, fast.blanked) == (careful.notes, careful.blanked)
        assert (fast.places.name, fast.places.tolist()) == (careful.places.name, careful.places.tolist())
        return results[0] is not None

    return compare


def late(column, value):
    """Return the file with one value changed, beyond the lines that are read cell by cell."""
    changed = TABLE.astype({column: object})
    changed.loc[N - 25, column] = value
    return changed.to_csv(index=False)


CLEAN = {
    "plain": (CSV, {}),
    "as R writes it": (TABLE.to_csv(quoting=2, na_rep="NA"), {}),
    "all quoted": (TABLE.to_csv(index=False, quoting=1), {}),
    "Windows": (("Title\n\n" + CSV.rstrip()).replace("\n", "\r\n").encode("utf-8-sig"), {}),
    "code page": (CSV.encode("cp1252"), {"encoding": "cp1252"}),
    "European": (TABLE.to_csv(index=False, sep=";", decimal=",", na_rep="-9,5"), {"na_values": {"y": "-9,5"}}),
    "tabs": (TABLE.to_csv(index=False, sep="\t", na_rep="."), {}),
    "spaced": (TABLE[["id", "y", "code"]].to_csv(index=False, na_rep="n/A").replace(",", ", "), {}),
    "gzip": (gzip.compress(CSV.encode()), {}),
    "blank lines": (CSV.replace("\n420,", '\n\n,,,,,,,\n"", \n420,') + "\n\n", {}),
    "codes": (late("y", ".a"), {"na_values": [9, ".a", "Refused", "P7"]}),
    "thousands": (late("y", "1,250.5"), {}),
    "padded beside gaps": (late("y", "0120").replace(".", ""), {}),
    "least integer beside a gap": (late("id", -(2**63)).replace("\n426,", "\n,"), {}),
    "units": (CSV.replace("\n", "\n,,m,mmHg,,,,\n", 1), {"skip_rows": [2]}),
    **{f"late {value!r}": (late("id", value), {}) for value in ("007", " 08", 2**53 + 1, -(2**63), "<5", "1 234")},
    **{f"late {value!r}": (late("y", value), {}) for value in ("NAN", "-nan", "inf", "1e999", "True", "1e", -99)},
    **{f"late {value!r}": (late("code", value), {}) for value in ("", "missing", "P1 ", "Pe\u03011", 17)},
}
IRREGULAR = {
    "short line": CSV.replace("\n420,P420,", "\n420,"),
    "one short and one long": CSV.replace("\n420,P420,", "\n420,").replace("\n421,", "\n421,,"),
    "repeated header": CSV.replace("\n420,", "\n" + CSV.splitlines()[0] + "\n420,"),
    "footer": CSV + "Total,,,,,,,\n",
    "footnote": CSV + "Source: clinic records,,,,,,,\n",
    "two lines": late("site", "a\nb"),
    "stray quote": CSV.replace("P420", '"P420'),
    "stray byte": CSV.encode().replace(b"P420", b"P\xf6"),
    "lone carriage return": CSV.replace("\n420,", "\r420,"),
    "other decimal mark": late("yn", "1,5"),
}


@pytest.mark.parametrize("form", CLEAN)
def test_regular_file_is_read_by_pandas(form, compare):
    content, options = CLEAN[form]
    assert compare(content, **options)


@pytest.mark.parametrize("form", IRREGULAR)
def test_irregular_file_is_read_cell_by_cell(form, compare):
    assert not compare(IRREGULAR[form])


def test_decimal_mark_that_nothing_settles(compare):
    whole = "id;x\n" + "".join(f"{k};{k % 7}\n" for k in range(N))
    assert compare(whole)
    assert not compare(whole + "500;1.250\n")


ODD = [
    '""',
    '"',
    " ",
    "",
    "NA",
    " NA",
    "-0",
    "+5",
    "5.",
    "0.50",
    "1.250",
    '"1,5"',
    "1,5",
    "00",
    "1_0",
    "0x1",
    "1d2",
    "\t1",
    "\u00a0",
    "\u22121",
    "\n",
    "Mean",
    "N",
    "false",
    '" ,"',
    '"7"',
    "9" * 25,
]


def random_file(seed):
    draw = random.Random(seed)
    sep, decimal = draw.choice([",.", ",.", ";,", ";.", "\t.", "\t,"])
    columns = draw.sample(["id", "code", "x", "y", "yn", "ill", "day"], draw.randint(2, 4))
    rows = [line.split(sep) for line in TABLE[columns].to_csv(index=False, sep=sep, decimal=decimal).splitlines()]
    for _ in range(draw.randint(1, 3)):
        rows[draw.choice([1, 5, 410, 440, N])][draw.randrange(len(columns))] = draw.choice(ODD)
    options = draw.choice([{}, {}, {"na_values": [9, "NA", "1.250"]}, {"keep_default_na": False}, {"decimal": decimal}])
    return "\n".join(map(sep.join, rows)), options


def test_files_with_odd_cells(compare):
    assert sum(compare(content, **options) for content, options in map(random_file, range(30))) >= 10


def test_reading_in_threads(tmp_path):
    (tmp_path / "t.csv").write_text(CSV, encoding="utf-8")
    TABLE[:20].to_excel(tmp_path / "t.xlsx", index=False)
    paths, filters = [tmp_path / "t.csv", tmp_path / "t.xlsx"], list(warnings.filters)
    expected = [load(path) for path in paths]
    with ThreadPoolExecutor(4) as pool:
        for found, known in zip(pool.map(load, paths * 3), expected * 3, strict=True):
            assert found.frame.equals(known.frame) and found.notes == known.notes
    assert warnings.filters == filters
