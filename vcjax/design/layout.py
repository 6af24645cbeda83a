"""Terms to model-matrix columns, by R's rules for treatment contrasts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from vcjax.design.expressions import Values, evaluate, evaluate_factor, evaluate_numbers
from vcjax.design.factors import Factor, label, level_labels
from vcjax.design.frame import Frame
from vcjax.errors import DataError
from vcjax.formula.algebra import TermList
from vcjax.formula.syntax import parse

INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Variable:
    text: str  # as in the formula: "x", "factor(dose)", "poly(x, 2)"
    levels: tuple[str, ...] | None  # of a factor, the reference first
    width: int  # the number of levels, or of numeric columns


@dataclass(frozen=True)
class Term:
    """Its columns are all products of its variables' columns, the first variable changing fastest."""

    variables: tuple[str, ...]
    contrasts: tuple[bool, ...]  # for each variable, whether its first level is left out

    @property
    def label(self) -> str:
        return ":".join(self.variables)

    def width(self, sizes: Mapping[str, int]) -> int:
        return math.prod(sizes[text] - skip for text, skip in zip(self.variables, self.contrasts, strict=True))


@dataclass(frozen=True)
class Layout:
    """The columns of one model matrix, before any is dropped as aliased."""

    intercept: bool
    variables: dict[str, Variable]
    terms: tuple[Term, ...]

    def widths(self) -> list[int]:
        sizes = {text: variable.width for text, variable in self.variables.items()}
        return [term.width(sizes) for term in self.terms]

    def column_terms(self) -> list[str]:
        labels = [INTERCEPT] * self.intercept
        for term, width in zip(self.terms, self.widths(), strict=True):
            labels += [term.label] * width
        return labels

    def column_names(self, intercept: str = INTERCEPT) -> list[str]:
        names = [intercept] * self.intercept
        for term in self.terms:
            pieces = [self._names(text)[skip:] for text, skip in zip(term.variables, term.contrasts, strict=True)]
            names += [":".join(reversed(combination)) for combination in product(*reversed(pieces))]
        return _distinct(names)

    def _names(self, text: str) -> list[str]:
        variable = self.variables[text]
        if variable.levels is not None:
            return [text + level for level in variable.levels]
        return [text] if variable.width == 1 else [f"{text}{j + 1}" for j in range(variable.width)]

    def matrix(self, values: Mapping[str, Values], rows: int) -> np.ndarray:
        """The columns for these values of the variables, in Fortran order."""
        widths = self.widths()
        matrix = np.zeros((rows, self.intercept + sum(widths)), order="F")
        start = int(self.intercept)
        matrix[:, :start] = 1
        with np.errstate(all="ignore"):
            for term, width in zip(self.terms, widths, strict=True):
                _fill(matrix[:, start : start + width], term, values)
                start += width
        return matrix

    def read(self, frame: Frame) -> dict[str, Values]:
        """The variables in new rows, coded as they were in the fit."""
        values: dict[str, Values] = {}
        for text, variable in self.variables.items():
            node = parse(text)
            if variable.levels is not None:
                values[text] = _recode(evaluate_factor(node, frame), variable.levels, text, frame)
            elif variable.width == 1:
                values[text] = evaluate_numbers(node, frame)
            else:
                values[text] = frame.finite(frame.numbers(evaluate(node, frame), text), text)
                if _size(values[text]) != variable.width:
                    raise DataError(f"{text} does not give the {variable.width} columns that the fit records.")
        return values


def read_variables(terms: TermList, frame: Frame) -> dict[str, Values]:
    """Each variable as numbers, or as a factor without unused levels."""
    values: dict[str, Values] = {}
    for node in terms.variables:
        value = frame.predictor(evaluate(node, frame), text := str(node))
        if isinstance(value, Factor):
            value = value.compact()
            if len(value.levels) < 2:
                raise DataError(
                    f"{text} has only one level, {label(value.levels[0])!r}, in the rows used. "
                    "A factor needs at least two; remove it from the formula."
                )
        values[text] = value
    return values


def code_terms(terms: TermList, values: Mapping[str, Values]) -> dict[Term, int]:
    """Each term with its number of columns, which is known before any is built or named.

    A factor loses its first level where the rest of its term lies within an earlier term. Without an intercept,
    the first factor of all keeps it.
    """
    sizes = {text: _size(value) for text, value in values.items()}
    containing: dict[str, set[int]] = {text: set() for text in values}
    spanned = terms.intercept
    coded = {}
    for position, nodes in enumerate(terms.terms):
        texts = tuple(map(str, nodes))
        contrasts = []
        for text in texts:
            contrast = isinstance(values[text], Factor)
            if contrast and len(texts) > 1:
                contrast = bool(set.intersection(*(containing[other] for other in texts if other != text)))
            if isinstance(values[text], Factor) and not spanned:
                contrast, spanned = False, True
            contrasts.append(contrast)
        for text in texts:
            containing[text].add(position)
        term = Term(texts, tuple(contrasts))
        coded[term] = term.width(sizes)
    return coded


def make_layout(intercept: bool, terms: Mapping[Term, int], values: Mapping[str, Values]) -> Layout:
    variables = {
        text: Variable(text, tuple(level_labels(value.levels)) if isinstance(value, Factor) else None, _size(value))
        for text, value in values.items()
    }
    return Layout(intercept, variables, tuple(terms))


def _size(value: Values) -> int:
    return len(value.levels) if isinstance(value, Factor) else math.prod(value.shape[1:])


def _fill(block: np.ndarray, term: Term, values: Mapping[str, Values]) -> None:
    """A row has one non-zero entry for each combination of numeric columns; the factors decide where."""
    numeric, stride = [], 1
    cell, present = np.zeros(1, np.intp), np.ones(1, bool)
    for text, skip in zip(term.variables, term.contrasts, strict=True):
        value = values[text]
        if isinstance(value, Factor):
            cell, present = cell + (value.codes - skip) * stride, present & (value.codes >= skip)
        else:
            numeric.append([(j * stride, column) for j, column in enumerate(np.atleast_2d(value.T))])
        stride *= _size(value) - skip
    has_factor = len(numeric) < len(term.variables)
    rows = np.flatnonzero(present)
    for combination in product(*numeric):
        shift = sum(offset for offset, _ in combination)
        columns = [column[rows] if has_factor else column for _, column in combination]
        entries = math.prod(columns[1:], start=columns[0]) if columns else 1.0
        if has_factor:
            block[rows, cell[rows] + shift] = entries
        else:
            block[:, shift] = entries


def _recode(factor: Factor, levels: tuple[str, ...], text: str, frame: Frame) -> Factor:
    known = pd.Index(levels, dtype=object)
    codes = known.get_indexer(level_labels(factor.levels))[factor.codes]
    if (unseen := codes < 0).any():
        shown = ", ".join(map(repr, levels[:8])) + (", …" if len(levels) > 8 else "")
        raise DataError(
            f"{text} is {label(factor.levels[factor.codes[unseen.argmax()]])!r} at {frame.place(unseen)}, "
            f"a level that the fit did not see. Its levels are {shown}."
        )
    return Factor(codes, known, "category")


def _distinct(names: list[str]) -> list[str]:
    """Level 1 of a factor x and a column x1 would share a name; the later one gets a suffix."""
    taken: dict[str, None] = {}
    for name in names:
        candidate, copy = name, 0
        while candidate in taken:
            copy += 1
            candidate = f"{name}.{copy}"
        taken[candidate] = None
    return list(taken)
