"""Whether one fit is a special case of another, judged from their columns and not from their names."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg

from vcjax.covariance.arrays import spans
from vcjax.covariance.assemble import design_structures
from vcjax.design.types import Design, RandomDesign, ResidualDesign
from vcjax.errors import ModelError
from vcjax.genetics.types import DenseRelationship, GenotypeRelationship

if TYPE_CHECKING:
    from vcjax.api.fit import Fit

# The structures that each built-in one is a special case of, on the same columns.
_WITHIN = {"diag": ("diag", "us"), "cs": ("cs", "toep", "us"), "ar1": ("ar1", "toep", "us"), "toep": ("toep", "us")}


class _Effect(NamedTuple):
    """One column of a random term."""

    term: RandomDesign
    level: np.ndarray
    values: np.ndarray


def _spanned(columns: np.ndarray, by: np.ndarray) -> bool:
    rest = columns
    if by.shape[1]:
        basis = linalg.orth(by / np.linalg.norm(by, axis=0))
        rest = columns - basis @ (basis.T @ columns)
    lengths, spreads = np.linalg.norm(columns, axis=0), np.std(columns, axis=0) * np.sqrt(len(columns))
    return bool(np.all(np.linalg.norm(rest, axis=0) <= 1e-7 * spreads + 1e-11 * lengths))


def mean_within(small: Design, large: Design) -> bool:
    """Whether every mean that `small` allows is one that `large` allows."""
    offsets = [np.zeros(len(small.y)) if design.offset is None else design.offset for design in (small, large)]
    if np.array_equal(offsets[0], offsets[1]) and np.array_equal(small.X, large.X):
        return True
    return _spanned(np.column_stack([small.X, offsets[0] - offsets[1]]), large.X)


def _refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    owner = np.zeros(fine.max() + 1, coarse.dtype)
    owner[fine] = coarse
    return np.array_equal(owner[fine], coarse)


def _same_relationship(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b) or len(a.labels) != len(b.labels):
        return a is b
    if isinstance(a, GenotypeRelationship):
        return np.array_equal(a.packed, b.packed) and np.array_equal(a.scale, b.scale)
    return np.array_equal(a.matrix, b.matrix) if isinstance(a, DenseRelationship) else not (a.inverse != b.inverse).nnz


def _same_grouping(a: _Effect, b: _Effect) -> bool:
    if not _same_relationship(a.term.relationship, b.term.relationship):
        return False
    if a.term.relationship is not None:
        return np.array_equal(a.level, b.level)
    return _refines(a.level, b.level) and _refines(b.level, a.level)


def _pins(fit: "Fit") -> dict[str, float]:
    pinned = np.zeros(len(fit.names), bool) if fit.result.pinned is None else fit.result.pinned
    return {name: value for name, value, flag in zip(fit.names, fit.theta, pinned, strict=True) if flag}


def _effects(fit: "Fit") -> tuple[list[_Effect], int]:
    """The columns whose variance is not pinned at zero, and how many residual variances are."""
    pins, effects, zeros = _pins(fit), [], 0
    for term, (structure, span) in zip((*fit.design.terms, None), spans(design_structures(fit.design)), strict=True):
        own = zip(fit.names[span], structure.kinds(), strict=True)
        absent = [pins.get(name) == 0 for name, kind in own if kind == "variance"]
        if term is None:
            zeros = sum(absent)
            continue
        for j in range(len(term.columns)):
            if not (absent[j] if len(absent) == len(term.columns) else all(absent)):
                part = np.any(term.values[:, :, j], axis=0).argmax()
                effects.append(_Effect(term, term.index[:, part], term.values[:, part, j]))
    return effects, zeros


def _structure_within(own: list[_Effect], hosts: list[_Effect]) -> bool:
    """Whether the covariance of one term's effects is among those that the larger model allows them."""
    for host in {id(effect.term): effect.term for effect in hosts}.values():
        theirs = [effect for effect in hosts if effect.term is host]
        groups = [[other.values for other in theirs if _same_grouping(effect, other)] for effect in own]
        if all(
            group and _spanned(e.values[:, None], np.column_stack(group)) for e, group in zip(own, groups, strict=True)
        ):
            kind, constant = own[0].term.structure, len(own) == 1 and np.ptp(own[0].values) == 0
            if host.structure == "us" or (constant and host.structure in ("cs", "toep")):
                return True
            if host.columns == own[0].term.columns and host.structure in _WITHIN.get(kind, (kind,)):
                return True
    independent = len(own) == 1 or own[0].term.structure == "diag"
    singles = [host for host in hosts if host.term.structure in ("us", "diag")]
    return independent and all(
        any(_same_grouping(e, host) and _spanned(e.values[:, None], host.values[:, None]) for host in singles)
        for e in own
    )


def _residual_within(small: ResidualDesign | None, large: ResidualDesign | None) -> bool:
    if small is None or large is None:
        return small is None
    if small.structure == "diag":
        return large.structure in _WITHIN["diag"] and _refines(large.column, small.column)
    if small.block is None or large.block is None:
        return False
    same = _refines(small.block, large.block) and _refines(large.block, small.block)
    same &= small.structure == "cs" or np.array_equal(small.column, large.column)
    return same and large.structure in _WITHIN.get(small.structure, (small.structure,))


def variances_dropped(small: "Fit", large: "Fit") -> tuple[int, bool]:
    """How many of the larger fit's variances are zero in the smaller, and whether the nesting is certain."""
    pins = _pins(small)
    for name, value in _pins(large).items():
        if pins.get(name, None if name in small.names else 0) != value:
            raise ModelError(f"The fits are not nested: the larger pins {name} at {value:g}, and the smaller does not.")
    (own, own_zeros), (hosts, host_zeros) = _effects(small), _effects(large)
    terms = {id(effect.term): effect.term for effect in own}.values()
    lacking = [t.name for t in terms if not _structure_within([e for e in own if e.term is t], hosts)]
    if not _residual_within(small.design.residual, large.design.residual):
        lacking.append("the residual")
    if lacking and large.design.residual is None and all(len(term.columns) == 1 for term in large.design.terms):
        raise ModelError(f"The fits are not nested: the larger cannot give the smaller's covariance for {lacking[0]}.")
    return max(len(hosts) - len(own) + own_zeros - host_zeros, 0), not lacking
