"""What a release offered still holds: see record.py."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.release import record

RELEASE = json.loads((Path(__file__).parent / "0.1.0.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("label", RELEASE["figures"])
def test_a_named_method_gives_the_released_figures(label):
    then, now = dict(RELEASE["figures"][label]), record.figures(label)
    errors = np.array(then.pop("bse"))
    assert_allclose(now.pop("bse"), errors, rtol=1e-4)
    assert_allclose((np.array(now.pop("params")) - then.pop("params")) / errors, 0, atol=1e-4)
    assert now == then


def test_public_names_keep_their_arguments():
    def positional(arguments):
        return [argument for argument in arguments if " POSITIONAL" in argument]

    now = record.names()
    for name, arguments in RELEASE["names"].items():
        assert set(arguments) <= set(now[name]), name
        assert positional(now[name])[: len(positional(arguments))] == positional(arguments), name
        assert not [new for new in set(now[name]) - set(arguments) if new.endswith("'required'")], name


def test_commands_keep_their_flags():
    now = record.flags()
    for command, flags in RELEASE["flags"].items():
        assert flags and set(flags) <= set(now[command])
