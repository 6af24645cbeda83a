"""The order of elimination: rounds of mutually independent pivots, then a dense core. Runs on the host.

A node of the graph is a level of a random term, and stands for as many equations as the term has columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from vcjax.runtime import memory

ALL_DENSE = 64  # equations up to which rounds are not worth compiling
_MOST_ROUNDS = 200
_DENSE_ENOUGH = 8_000  # equations up to which a dense core is affordable
_SAMPLE = 128  # nodes whose fill-in is found first, to see whether that of the others is worth finding
_WORTHWHILE = 16  # a pivot costs less outside the core while its degree is below the core's size over this


class Round(NamedTuple):
    pivots: np.ndarray
    starts: np.ndarray  # where each pivot's neighbours begin in `neighbours`, and one past the last
    neighbours: np.ndarray


def _independent(graph: sparse.csr_array, degree: np.ndarray, limit: float, rng: np.random.Generator) -> np.ndarray:
    """Nodes of degree at most `limit`, no two adjacent, with lower degrees preferred."""
    key = degree + rng.random(len(degree))
    open_, chosen = degree <= limit, np.zeros(len(degree), bool)
    candidates = np.flatnonzero(open_)
    rows = graph[candidates]
    i, j = np.repeat(candidates, np.diff(rows.indptr)), rows.indices
    for _ in range(4):
        live = open_[i] & open_[j]
        i, j = i[live], j[live]
        winners = open_.copy()
        winners[i[key[j] < key[i]]] = False
        chosen |= winners
        open_ &= ~winners
        open_[i[winners[j]]] = False
    return chosen


def _whole_term(graph: sparse.csr_array, sizes: np.ndarray, term: np.ndarray) -> np.ndarray | None:
    """The nodes of the term with most equations, if they are a large share and have no edges among themselves."""
    totals = np.bincount(term, sizes)
    members = term == totals.argmax()
    if totals.max() < 0.4 * totals.sum() or (graph @ members.astype(np.float32))[members].any():
        return None
    return members


def _fills_in(rows: sparse.csr_array, kept: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether most kept nodes will have a high degree, once the pivots that have these rows are eliminated."""
    filled = rows[:, rng.choice(kept, min(_SAMPLE, len(kept)), replace=False)].T.tocsr() @ rows
    filled.data[:] = 1
    return np.quantile(filled @ sizes, 0.25) > sizes[kept].sum() / _WORTHWHILE


def find_rounds(graph: sparse.csr_array, sizes: np.ndarray, term: np.ndarray) -> tuple[list[Round], np.ndarray]:
    """The rounds, and the nodes left for the core. `graph` is symmetric, with an empty diagonal."""
    nodes = np.arange(len(sizes), dtype=np.int32)
    rounds: list[Round] = []
    rng = np.random.default_rng(0)
    if sizes.sum() <= ALL_DENSE:
        return rounds, nodes
    while len(nodes) and len(rounds) < _MOST_ROUNDS:
        size = sizes[nodes]
        remaining = int(size.sum())
        graph.data[:] = 1
        degree = graph @ size.astype(np.float32)
        chosen = _whole_term(graph, size, term[nodes])
        if chosen is None:
            limit = min(max(remaining / _WORTHWHILE, 8), 2 * np.quantile(degree, 0.25) + 4)
            chosen = _independent(graph, degree, limit, rng)
            saved = 1 - (1 - size[chosen].sum() / remaining) ** 3
            # A round costs planning time for each edge, and must repay it in the core's arithmetic.
            if saved * float(remaining) ** 3 < 2_000 * graph.nnz + 1e5:
                break
        elif remaining - size[chosen].sum() > _DENSE_ENOUGH:
            chosen &= degree <= 64 + 20 * np.median(degree[chosen])  # a hub would fill in all that is left
        chosen |= degree == 0  # padding, mostly
        rows = graph[np.flatnonzero(chosen)]
        rounds.append(Round(nodes[chosen], rows.indptr, nodes[rows.indices]))
        kept = np.flatnonzero(~chosen)
        nodes = nodes[kept]
        counts = np.diff(rows.indptr).astype(float)
        pairs = counts @ counts
        crowded = len(nodes) <= _DENSE_ENOUGH and pairs > max(len(nodes) ** 2, 8 * rows.nnz)
        if not len(nodes) or (crowded and _fills_in(rows, kept, size, rng)):
            break
        memory.require(40 * (min(pairs, float(len(nodes)) ** 2) + graph.nnz), "The fill-in of the equations", "")
        rows = rows[:, kept]
        graph = graph[kept][:, kept] + rows.T.tocsr() @ rows
        graph.data[graph.indices == np.repeat(np.arange(len(kept)), np.diff(graph.indptr))] = 0
        graph.eliminate_zeros()
    return rounds, nodes
