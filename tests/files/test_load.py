import pandas as pd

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
