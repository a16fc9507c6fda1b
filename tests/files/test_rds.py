from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mdlmiss import MdlmissError, MdlmissWarning, read_table

DATA = Path(__file__).parent / "data"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["types.rds", "types-v2.rds"])
def test_columns_keep_their_meaning(name):
    expected = {
        "id": [1, 2, 3, 4],
        "sbp": [120.5, np.nan, -4.25, 1350],
        "site": ["Zürich", "Malmö", np.nan, "Zürich"],
        "arm": pd.Categorical(["Drug", "Placebo", None, "Drug"], ["Placebo", "Drug"]),
        "stage": pd.Categorical(["low", "high", "low", None], ["low", "high"], ordered=True),
        "ill": pd.array([True, None, False, True]),
        "count": [3, np.nan, 10, 20],
        "day": np.array(["2024-01-31", "2024-02-01", "NaT", "2024-03-01"], "datetime64[us]"),
        "seen": np.array(["2024-07-01T08:30", "2024-07-01T08:31", "NaT", "2024-07-01T08:30"], "datetime64[us]"),
        "code": ["11", "12", "13", "14"],
        "z": [0.5, 1, 1.5, 2],
        "pain": pd.Categorical(["Severe", "Mild", None, "Severe"]),
    }
    assert_frame_equal(read_table(DATA / name), pd.DataFrame(expected))


def test_row_names_are_kept_and_lists_are_not():
    with pytest.warns(MdlmissWarning, match="'visits' is not a plain vector"):
        assert read_table(DATA / "nested.rds").to_dict("list") == {"row_names": ["a", "b"], "x": [1.5, 2]}


def test_other_objects_and_damaged_files_are_refused(read):
    with pytest.raises(MdlmissError, match="not a data frame"):
        read_table(DATA / "list.rds")
    for name in ("types.rds", "nested.rds"):
        with pytest.raises(MdlmissError, match="may be damaged"):
            read((DATA / name).read_bytes()[:90], "cut.rds")
