"""The part of a linear predictor that has no coefficient: offset() terms, offset= and exposure=."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Column, Table
from mdlmiss.formula._design import Encoder, build_design
from mdlmiss.formula._parse import Formula, called, syntax_tree, term_label
from mdlmiss.formula._source import Source
from mdlmiss.numerics._types import Vector


def split_offset(formula: Formula) -> tuple[Formula, Formula]:
    """Return a formula without its offset() terms, and those."""
    ours = formula.uses_our("offset")
    found = [term for term in formula.terms if ours and any("offset" in factor.calls for factor in term)]
    for term in found:
        if len(term) > 1 or called(syntax_tree(term[0].code)) != "offset":
            raise MdlmissError(f"offset() must be a term of its own, which it is not in {term_label(term)}.")
    rest = replace(formula, terms=tuple(term for term in formula.terms if term not in found))
    return rest, replace(formula, terms=tuple(found), intercept=False)


@dataclass(frozen=True)
class Offset:
    """The sum of some `terms`, a `column` and the log of an `exposure`, of which any may be absent.

    It is `from_values` if one of those was handed over apart from the table.
    """

    terms: Formula
    column: str | None = None
    exposure: str | None = None
    from_values: bool = False
    encoder: Encoder | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.terms.variables, *filter(None, [self.column, self.exposure])]))

    @property
    def name(self) -> str:
        """The name of the table's column that holds it."""
        parts = [term_label(term).removeprefix("offset(")[:-1] for term in self.terms.terms]
        parts += filter(None, [self.column, self.exposure and f"log({self.exposure})"])
        return f"offset({' + '.join(parts)})"

    def added_to(self, table: Table) -> tuple["Offset", Table]:
        """Learn the terms from a table, and give it the column."""
        advice = "An offset or exposure must be known in every row: fill it in, or drop those rows."
        table.require_complete(self.variables, self.name, advice)
        learnt = self
        if self.terms.terms:
            learnt = replace(self, encoder=build_design(self.terms, table).encoder)
            if learnt.encoder and len(learnt.encoder.names) != len(self.terms.terms):
                raise MdlmissError(f"{self.name} must be a single column of numbers.")
        return learnt, replace(table, columns={**table.columns, self.name: Column(learnt.of(table))})

    def of(self, table: Table) -> Vector:
        total = np.zeros(len(table)) if self.encoder is None else self.encoder.apply(table).sum(axis=1)
        if self.column:
            total = total + table[self.column].values
        if self.exposure:
            if (bad := table[self.exposure].values <= 0).any():
                raise MdlmissError(
                    f"The exposure '{self.exposure}' is 0 or negative in {table.describe_rows(bad)}. It must be "
                    "positive: correct it, or drop those rows."
                )
            total = total + np.log(table[self.exposure].values)
        return total


def shift_columns(source: Source, offset: Any, exposure: Any) -> Offset:
    """Read the arguments offset= and exposure=."""
    given = {"offset=": offset, "exposure=": exposure}
    column, logged = (None if values is None else source.name_of(values, role) for role, values in given.items())
    apart = any(name not in source.names for name in filter(None, [column, logged]))
    return Offset(Formula((), "the offset"), column, logged, apart)
