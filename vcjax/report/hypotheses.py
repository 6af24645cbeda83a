"""Type III hypotheses, by SAS's definition, which does not depend on how factors are coded.

Give every level of every factor a parameter. Each fitted coefficient then estimates a combination of those. A term's
hypothesis is its coefficients' combinations, made orthogonal to those of the terms that contain it.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import linalg

from vcjax.design.layout import Layout, Term
from vcjax.design.types import Design
from vcjax.runtime import memory

Monomial = frozenset[tuple[str, int]]  # a product of numeric columns and of indicators of levels after the first


def _columns(layout: Layout, term: Term, every_level: bool) -> Iterator[dict[Monomial, float]]:
    """Each column of a term as a sum of monomials, in the layout's order."""
    choices = []
    for text, skip in zip(term.variables, term.contrasts, strict=True):
        variable = layout.variables[text]
        own: list[dict[Monomial, float]] = [{frozenset([(text, j)]): 1.0} for j in range(variable.width)]
        if variable.levels is not None:  # the first level's indicator is one less all the others
            own[0] = {frozenset(): 1.0} | {monomial: -1.0 for column in own[1:] for monomial in column}
        choices.append(own[skip and not every_level :])
    for combination in product(*reversed(choices)):
        yield {
            frozenset().union(*(monomial for monomial, _ in pieces)): math.prod(sign for _, sign in pieces)
            for pieces in product(*(column.items() for column in combination))
        }


def _overparameterised(layout: Layout) -> np.ndarray:
    """S such that the layout's columns times S are the columns with every level."""
    constant: list[dict[Monomial, float]] = [{frozenset(): 1.0}] * layout.intercept
    sets = [constant + [c for term in layout.terms for c in _columns(layout, term, every)] for every in (False, True)]
    places = {monomial: i for i, monomial in enumerate({m: 0 for columns in sets for c in columns for m in c})}
    memory.require(48.0 * len(places) * len(sets[1]), "The type III table", "Test chosen contrasts instead.")
    matrices = [np.zeros((len(places), len(columns))) for columns in sets]
    for matrix, columns in zip(matrices, sets, strict=True):
        for j, column in enumerate(columns):
            matrix[[places[monomial] for monomial in column], j] = list(column.values())
    return linalg.lstsq(*matrices, cond=1e-10, lapack_driver="gelsy")[0]


def _contains(layout: Layout, outer: Term, inner: Term) -> bool:
    """Whether `outer` is `inner` crossed with further factors."""
    extra = set(outer.variables) - set(inner.variables)
    return set(inner.variables) < set(outer.variables) and all(layout.variables[v].levels is not None for v in extra)


def type3(design: Design) -> dict[str, np.ndarray]:
    """The contrasts of each term, for each trait. A term that is wholly aliased has none, and is left out."""
    layout, out, start = design.recipe.fixed, {}, 0
    labels, full = np.array(layout.column_terms(), object), None
    for trait, aliasing in enumerate(design.recipe.aliasing):
        owner, prefix = labels[aliasing.kept], f"{design.responses[trait]}:" if len(design.responses) > 1 else ""
        for term in layout.terms:
            own = np.flatnonzero(owner == term.label)
            above = np.flatnonzero(np.isin(owner, [t.label for t in layout.terms if _contains(layout, t, term)]))
            if not len(own):
                continue
            matrix = np.zeros((len(own), design.X.shape[1]))
            matrix[np.arange(len(own)), start + own] = 1
            if len(above):
                full = _overparameterised(layout) if full is None else full
                estimated = full[aliasing.kept] + aliasing.combinations @ full[aliasing.dropped]
                matrix[:, start + above] = -linalg.lstsq(estimated[above].T, estimated[own].T)[0].T
            if len(layout.terms) == 1:  # the same hypothesis, on the sequential axes that lmerTest takes for one term
                matrix = design.triangle[start + own] / np.diag(design.triangle)[start + own, None]
            out[prefix + term.label] = matrix
        start += len(owner)
    return out
