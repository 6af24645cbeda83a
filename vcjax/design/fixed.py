"""The fixed-effects matrix, of full column rank."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from vcjax.design.factors import Factor
from vcjax.design.frame import Frame
from vcjax.design.layout import Layout, Term, code_terms, make_layout, read_variables
from vcjax.design.rank import Aliasing, find_aliasing
from vcjax.design.traits import Stacking
from vcjax.errors import DataError, TooLargeError
from vcjax.formula.algebra import TermList
from vcjax.runtime import memory

MAX_COLUMNS = 10_000
_COPIES = 4  # of X, alive at once during a fit


class FixedPart(NamedTuple):
    """The fields of a `Design` and its `Recipe` that describe the fixed effects."""

    X: np.ndarray
    triangle: np.ndarray
    names: tuple[str, ...]
    terms: tuple[str, ...]
    aliased: tuple[str, ...]
    layout: Layout
    aliasing: tuple[Aliasing, ...]  # one for each trait
    chosen: tuple[tuple[int, ...], ...] = ()  # each trait's terms, if it has a formula of its own: see `Layout.part`


def build_fixed(terms: TermList, frame: Frame, stacking: Stacking) -> FixedPart:
    """The model matrix of these terms, without the columns that earlier ones determine, for each trait."""
    values = read_variables(terms, frame)
    widths = code_terms(terms, values)
    check_size(terms.intercept, widths, stacking)
    for term, width in widths.items():
        value = values[term.label] if len(term.variables) == 1 else None
        if isinstance(value, Factor) and len(value.levels) == len(frame):  # known without a large decomposition
            raise DataError(
                f"{term.label} has a different level in each of the {len(frame):,} rows, so its {width:,} columns "
                "leave nothing to estimate a variance from. Remove it, or make it a random term with a relationship."
            )
    layout = make_layout(terms, widths, values)
    return full_rank(layout, layout.matrix(values, len(frame)), stacking, widths)


def full_rank(
    layout: Layout,
    full: np.ndarray,
    stacking: Stacking,
    widths: dict[Term, int],
    chosen: tuple[tuple[int, ...], ...] = (),
) -> FixedPart:
    """From each record's columns of a layout, those that each trait has and that its earlier ones do not determine."""
    aliasing, triangles, kept, dropped = [], [], [], []
    for trait in range(stacking.count):
        part, own = layout, full if stacking.count == 1 else full[stacking.record[stacking.trait == trait]]
        if chosen:
            part, columns = layout.part(chosen[trait])
            own = own[:, columns]
        names = part.column_names()
        found, triangle = find_aliasing(own, names)
        if len(found.kept) >= len(own):
            whose = f" of {stacking.responses[trait]}" if stacking.count > 1 else ""
            raise DataError(
                f"There are {len(own):,} usable rows{whose} for {len(names):,} fixed-effect columns, which leaves "
                f"nothing to estimate a variance from. {_remedy(widths)}"
            )
        kept.append([names[j] for j in found.kept])
        dropped.append([names[j] for j in found.dropped])
        aliasing.append(replace(found, kept=columns[found.kept], dropped=columns[found.dropped]) if chosen else found)
        triangles.append(triangle)

    labels = layout.column_terms()
    return FixedPart(
        X=stacking.spread([full[:, found.kept] if chosen or len(found.dropped) else full for found in aliasing]),
        triangle=triangles[0] if stacking.count == 1 else block_diag(*triangles),
        names=stacking.names(kept),
        terms=stacking.names([[labels[j] for j in found.kept] for found in aliasing]),
        aliased=stacking.names(dropped),
        layout=layout,
        aliasing=tuple(aliasing),
        chosen=chosen,
    )


def check_size(intercept: bool, widths: dict[Term, int], stacking: Stacking) -> None:
    """Refuse a matrix that is too large, before it is built."""
    rows, columns = len(stacking.record), min(10**18, (intercept + sum(widths.values())) * stacking.count)
    if columns > MAX_COLUMNS:
        raise TooLargeError(
            f"The fixed effects would have {columns:,} columns, and the limit is {MAX_COLUMNS:,}. {_remedy(widths)}"
        )
    memory.require(8 * _COPIES * rows * columns, f"{rows:,} rows of {columns:,} fixed-effect columns", _remedy(widths))


def _remedy(widths: dict[Term, int]) -> str:
    widest = max(widths, key=widths.__getitem__, default=None)
    if widest is None or widths[widest] < 3:
        return "Use fewer fixed terms."
    name = widest.label
    return (
        f"The term {name} makes {min(10**18, widths[widest]):,} of the columns. "
        f"If it identifies groups, make it a random term: (1 | {name})."
    )
