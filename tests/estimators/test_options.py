"""What follows from the declarations of the options."""

import pytest

import mdlmiss as mm
from mdlmiss.estimators._catalogue import option_uses
from tests.problems import EXAMPLES, METHODS
from tests.release.record import flags


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_a_value_that_was_not_declared_is_refused_with_those_that_were(name, method):
    example = EXAMPLES[name]
    data = example.data()
    for option in example.problem.methods[method].options:
        for value in ("nonsense", -1, [1]) if option.values else ():
            with pytest.raises(mm.MdlmissError, match=f"{option.name}=") as caught:
                example.fit(data, method, **{option.name: value})
            assert all(repr(choice) in str(caught.value) for choice in option.choices)
    with pytest.raises(mm.MdlmissError, match="is not an option"):
        example.fit(data, method, nonsense=1)


def test_every_option_has_a_flag():
    assert {"--" + option.name.replace("_", "-") for option in option_uses()} <= set(flags()["mdlmiss fit"])
