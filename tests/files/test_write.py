import csv
import io

import numpy as np
import pandas as pd
import pytest

from mdlmiss.files._write import write_csv


def cells(frame):
    return list(csv.reader(io.StringIO(write_csv(frame), newline="")))


@pytest.mark.parametrize(
    "name",
    [
        "=1+1",
        "+ve",
        "-x",
        "@home",
        " =A1",
        "\t=A1",
        "\r=A1",
        "\uff1dA1",
        "007",
        "1-2",
        "1e5",
        "SEPT2",
        "TRUE",
    ],
)
def test_name_stays_text_wherever_it_stands(name):
    frame = pd.DataFrame({name: [name]}, index=pd.Index([name], name=name))
    assert cells(frame) == [["'" + name] * 2] * 2


@pytest.mark.parametrize("name", ["age", "I(age ** 2)", "C(arm)[T.a, b]", 'Q("x y")', "marks2", "größe", "a\nb"])
def test_ordinary_name_is_unchanged(name):
    assert cells(pd.DataFrame({"term": [name]})) == [["term"], [name]]


def test_numbers_stay_numbers():
    frame = pd.DataFrame({"coef": [-0.1 - 0.2, np.nan], "n": [-3, 4], "mixed": [-1e-30, None]}, ["a", "b"])
    assert write_csv(frame) == ",coef,n,mixed\na,-0.30000000000000004,-3,-1e-30\nb,,4,\n"


def test_other_separators_are_quoted():
    assert write_csv(pd.DataFrame({"term": ["a;=1+1"]})) == 'term\n"a;=1+1"\n'


def test_several_levels_of_labels():
    index = pd.MultiIndex.from_tuples([("ipw", "-x")], names=["method", "term"])
    frame = pd.DataFrame([[1.5]], index, pd.MultiIndex.from_tuples([("=fit", "se")]))
    assert cells(frame) == [["method", "term", "'=fit se"], ["ipw", "'-x", "1.5"]]
