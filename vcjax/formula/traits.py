"""A formula for each trait, read as one model."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from vcjax.errors import FormulaError
from vcjax.formula.algebra import TermList
from vcjax.formula.names import ColumnNames
from vcjax.formula.terms import Formula, RandomTerm, read_formula

_PIECE = re.compile(r"""`(?:[^`\\]|\\.)*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|(;)""", re.DOTALL)


def as_text(formula: Any) -> Any:
    """A list of formulas as one text, with semicolons between them. `read_formula` judges anything else."""
    is_list = isinstance(formula, list | tuple) and formula and all(isinstance(text, str) for text in formula)
    return "; ".join(formula) if is_list else formula


def split(text: str) -> list[str]:
    """The formulas between the semicolons that are not in quotes."""
    cuts = [found.start() for found in _PIECE.finditer(text) if found[1]] if ";" in text else []
    return [text[start + 1 : stop] for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def read_formulas(text: Any, columns: ColumnNames, structures: Collection[str]) -> Formula:
    """One formula, or several. A random term that several of them name is one term, among their traits."""
    if not isinstance(text, str) or len(texts := split(text)) == 1:
        return read_formula(text, columns, structures)
    formulas = [read_formula(own.strip(), columns, structures) for own in texts]
    responses = {name: node for formula in formulas for name, node in formula.responses.items()}
    of_trait = [formula for formula in formulas for _ in formula.responses]
    if not all(formula.responses for formula in formulas) or len(responses) < len(of_trait):
        raise FormulaError("Each of several formulas needs a response of its own, as in ['y1 ~ a', 'y2 ~ a + b'].")
    if any(set(formula.offsets) != set(formulas[0].offsets) for formula in formulas):
        raise FormulaError("The traits must share any offset. Subtract one trait's own instead, as in I(y1 - z) ~ x.")

    shared: dict[tuple, RandomTerm] = {}
    for trait, formula in enumerate(of_trait):
        for term in formula.random:
            effects = term.effects.intercept, frozenset(map(frozenset, term.effects.terms))
            key = term.structure, term.factors, effects, tuple(map(frozenset, term.parts))
            so_far = shared.get(key, term)
            shared[key] = replace(so_far, traits=tuple(dict.fromkeys([*(so_far.traits or ()), trait])))
    terms = tuple(dict.fromkeys(term for formula in formulas for term in formula.fixed.terms))
    fixed = TermList(any(formula.fixed.intercept for formula in formulas), terms)
    return Formula(responses, fixed, formulas[0].offsets, tuple(shared.values()), tuple(own.fixed for own in of_trait))
