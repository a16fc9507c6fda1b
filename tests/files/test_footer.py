import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mdlmiss import MdlmissWarning

VALUES = pd.DataFrame({"age": [34, 51, 47, 62, 29, 55], "sbp": [121.5, 134.0, np.nan, 148.5, 117.0, 139.5]})
STATISTICS = {
    "Mean": "mean",
    "Average:": "mean",
    "Mean (all)": "mean",
    "N": "count",
    "n =": "count",
    "Count": "count",
    "SD": "std",
    "Std. Dev.": "std",
    "SEM": "sem",
    "Min": "min",
    "Max": "max",
    "Median": "median",
    "TOTAL": "sum",
}


@pytest.mark.parametrize("ids", [range(11, 17), list("ABCDEF")])
@pytest.mark.parametrize("labels", [*([label] for label in STATISTICS), ["Mean", "SD", "N"], ["N", "Min", "Max"]])
def test_statistics_are_not_subjects(ids, labels, read):
    table = VALUES.set_axis(pd.Index(ids, name="id"))
    footer = pd.DataFrame([VALUES.agg(STATISTICS[label]).round(1) for label in labels], labels)
    for style in ({}, {"sep": ";", "decimal": ","}):
        with pytest.warns(MdlmissWarning, match="summary row and was left out") as caught:
            frame = read(table.to_csv(**style) + footer.to_csv(header=False, **style))
        assert len(caught) == len(labels)
        assert_frame_equal(frame, table.reset_index())


def test_whole_description_is_left_out(read):
    table = VALUES.set_axis(pd.Index(list("ABCDEF"), name="id"))
    with pytest.warns(MdlmissWarning, match="left out"):
        assert (
            len(read(table.to_csv() + VALUES.describe().to_csv(header=False) + "From the clinic's own records\n")) == 6
        )


@pytest.mark.parametrize("name", ["SD", "SE", "N", "Max", "Min", "All", "Total Energies"])
def test_no_record_is_dropped_for_its_name(name, read):
    text = VALUES.set_axis(["AL", "AK", "NY", "RI", "SC", name]).to_csv(index_label="name")
    assert read(text)["name"].iloc[-1] == name
    with pytest.warns(MdlmissWarning, match="line 8 .*left out"):
        assert read(text + "Mean,46.3,132.1\n")["name"].iloc[-1] == name


@pytest.mark.parametrize("name", ["Total", "Mean", "Sum", "Median"])
def test_doubtful_record_is_kept_with_a_warning(name, read):
    with pytest.warns(MdlmissWarning, match=rf"labelled '{name}' but was read as a record.*skip_rows=\[7\]"):
        assert len(read(VALUES.set_axis([*"ABCDE", name]).to_csv(index_label="name"))) == 6


def test_unlabelled_means_and_counts(read):
    text = VALUES.set_axis(list("ABCDEF")).to_csv(index_label="id") + ",46.33,132.1\n,6,5\n"
    with pytest.warns(MdlmissWarning, match=r"mean of its column.*skip_rows=\[8, 9\]"):
        assert len(read(text)) == 8
