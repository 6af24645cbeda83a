"""The order of elimination: rounds of mutually independent pivots, then a dense core. Runs on the host.

A node of the graph is a level of a random term, and stands for as many equations as the term has columns. Two nodes are
neighbours where the equations link them, and eliminating a node links all its neighbours: that is the *fill-in*.
Nodes of low degree go first, and many at once, in the manner of Liu's (1985) multiple minimum degree ordering.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vcjax.runtime import memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ALL_DENSE = 64  # equations up to which rounds are not worth compiling
_MOST_ROUNDS = 200
_DENSE_ENOUGH = 8_000  # equations up to which a dense core is affordable
_SAMPLE = 128  # nodes whose fill-in is found first, to see whether that of the others is worth finding
_WORTHWHILE = 16  # a pivot costs less outside the core while its degree is below the core's size over this


class Round(NamedTuple):
    pivots: np.ndarray
    starts: np.ndarray  # where each pivot's neighbours begin in `neighbours`, and one past the last
    neighbours: np.ndarray


def _independent(graph: "csr_array", degree: np.ndarray, limit: float, rng: np.random.Generator) -> np.ndarray:
    """Nodes of degree at most `limit`, no two adjacent, with lower degrees preferred.

    These are a few steps of Luby's (1986) algorithm: a node is chosen if no open neighbour has a lower key, and its
    neighbours are then closed.
    """
    key = degree + rng.random(len(degree))  # the fraction breaks ties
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


def _whole_term(graph: "csr_array", sizes: np.ndarray, term: np.ndarray) -> np.ndarray | None:
    """The nodes of the term with most equations, if they are a large share and have no edges among themselves."""
    totals = np.bincount(term, sizes)
    members = term == totals.argmax()
    if totals.max() < 0.4 * totals.sum() or (graph @ members.astype(np.float32))[members].any():
        return None
    return members


def _fills_in(rows: "csr_array", kept: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether most kept nodes will have a high degree, once the pivots that have these rows are eliminated."""
    filled = rows[:, rng.choice(kept, min(_SAMPLE, len(kept)), replace=False)].T.tocsr() @ rows
    filled.data[:] = 1
    return np.quantile(filled @ sizes, 0.25) > sizes[kept].sum() / _WORTHWHILE


def _graph(edges: np.ndarray, size: int) -> "csr_array":
    """The symmetric adjacency matrix."""
    from scipy.sparse import coo_array  # slow to import, and small models do without it

    i, j = edges
    return coo_array((np.ones(2 * len(i), np.float32), (np.r_[i, j], np.r_[j, i])), shape=(size, size)).tocsr()


def find_rounds(edges: np.ndarray, sizes: np.ndarray, term: np.ndarray) -> tuple[list[Round], np.ndarray]:
    """The rounds, and the nodes left for the core.

    `edges` is (2, links) and joins distinct nodes. `sizes` gives each node's equations, and `term` its random term.
    """
    nodes = np.arange(len(sizes), dtype=np.int32)
    rounds: list[Round] = []
    if sizes.sum() <= ALL_DENSE:
        return rounds, nodes
    graph, rng = _graph(edges, len(sizes)), np.random.default_rng(0)
    while len(nodes) and len(rounds) < _MOST_ROUNDS:
        size = sizes[nodes]
        remaining = int(size.sum())
        graph.data[:] = 1
        degree = graph @ size.astype(np.float32)
        chosen = _whole_term(graph, size, term[nodes])
        if chosen is None:
            limit = min(max(remaining / _WORTHWHILE, 8), 2 * np.quantile(degree, 0.25) + 4)
            chosen = _independent(graph, degree, limit, rng)
            saved = 1 - (1 - size[chosen].sum() / remaining) ** 3  # the share of a dense factor's cubic cost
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
        pairs = counts @ counts  # of neighbours, which bounds the fill-in
        crowded = len(nodes) <= _DENSE_ENOUGH and pairs > max(len(nodes) ** 2, 8 * rows.nnz)
        if not len(nodes) or (crowded and _fills_in(rows, kept, size, rng)):
            break
        memory.require(40 * (min(pairs, float(len(nodes)) ** 2) + graph.nnz), "The fill-in of the equations", "")
        rows = rows[:, kept]
        graph = graph[kept][:, kept] + rows.T.tocsr() @ rows  # with the fill-in
        on_diagonal = graph.indices == np.repeat(np.arange(len(kept)), np.diff(graph.indptr))
        graph.data[on_diagonal] = 0
        graph.eliminate_zeros()
    return rounds, nodes
