import pandas as pd
import pyreadstat

from mdlmiss.files._gaps import TypedCodes
from mdlmiss.files._read import load


def test_warnings_are_returned_and_records_keep_their_lines(tmp_path):
    (tmp_path / "t.csv").write_text('Trial\nid,x,note\n1,2,"a\nb"\n\n2,-99,c\n3,4,d\n')
    loaded = load(tmp_path / "t.csv")
    assert (loaded.places.name, loaded.places.tolist()) == ("line", [3, 6, 7])
    assert [note[:27] for note in loaded.notes] == ["t.csv: column 'x' holds -99"]


def test_places_in_other_formats(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2.5], "y": [3, 4]})
    frame.to_excel(tmp_path / "t.xlsx", index=False, startrow=2)
    frame.to_parquet(tmp_path / "t.parquet")
    sheet, typed = load(tmp_path / "t.xlsx").places, load(tmp_path / "t.parquet").places
    assert (sheet.name, sheet.tolist(), typed.name, typed.tolist()) == ("row", [4, 5], "record", [1, 2])


def test_each_code_is_counted_however_it_is_spelled(tmp_path):
    (tmp_path / "t.csv").write_text("a=b,x,y\n5,-99,<=5\n6,-99.0,no\n5,5,no\n-99,NA,yes\n")
    loaded = load(tmp_path / "t.csv", na_values=TypedCodes(["-99", "a=b=5", "y=no", "<=5", "x=7"]))
    assert loaded.blanked == {
        "-99": {"a=b": 1, "x": 2},
        "a=b=5": {"a=b": 2},
        "y=no": {"y": 2},
        "<=5": {"y": 1},
        "x=7": {},
    }
    assert loaded.frame.notna().sum().tolist() == [1, 1, 1]


def test_codes_are_counted_in_typed_files(tmp_path):
    frame = pd.DataFrame({"x": [1, 2, 9, 9], "s": ["a", "?", "b", "? "], "k": [1, 2, 3, 3]})
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_value_labels={"k": {1: "A", 2: "B", 3: "?"}})
    frame.assign(k=pd.Categorical(["A", "B", "?", "?"])).to_parquet(tmp_path / "t.parquet")
    for name in ("t.sav", "t.parquet"):
        assert load(tmp_path / name, na_values=[9, "?"]).blanked == {"9": {"x": 2}, "?": {"s": 2, "k": 2}}
