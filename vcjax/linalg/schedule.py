"""The symbolic factorisation: turns an order of elimination into the index lists that `sparse` runs, on the host.

The factor lives in one flat array of *slots*: a pivot for each equation, then the entries below the pivots, then
one slot that stays zero. Eliminating a pivot subtracts a product for each *pair* of its entries. Entries and pairs
are cut into chunks of one width that never straddle two rounds, so one loop body serves any number of rounds.

The equations that no round takes are the dense *core*. A pivot with many entries in the core would have too many pairs
to list. Such pivots make up the *panel*, a dense matrix that updates the core by one product.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from vcjax.linalg.ordering import Round
from vcjax.linalg.tools import bucket, pad, pytree, round_up, static
from vcjax.linalg.types import Array
from vcjax.runtime import memory

NOWHERE = np.iinfo(np.int32).max  # an index that gathers and scatters skip
RUN = 8  # consecutive entries that one item of `core_pairs` pairs with another


@pytree
class Schedule:
    size: int = static()  # equations
    entry_row: Int[Array, "chunks width"]  # the equation of each entry's row
    entry_column: Int[Array, "chunks width"]
    pairs: Int[Array, "pair_chunks 4 pair_width"]  # the slots of two entries, of their pivot, and of their target
    core: Int[Array, " core"]  # the equations of the dense core, padded with NOWHERE
    core_row: Int[Array, " chunks*width+1"]  # the row in the core of each entry that has one
    # An entry, and the first of a run whose products with it go to the core.
    core_pairs: Int[Array, "run_chunks 2 run_width"]
    panel: Int[Array, "pivots core"]  # the slots of the pivots that update the core by a dense product
    panel_pivots: Int[Array, " pivots"]
    slots: Int[Array, " given"]  # where each given entry of the matrix goes; the core's slots follow the others
    flipped: Bool[Array, " given"]  # whether that entry lies above the diagonal in the order of elimination

    @property
    def n_slots(self) -> int:
        return self.size + self.entry_row.size + 1


class _Columns(NamedTuple):
    """The pattern of the factor below its pivots, in the order of elimination."""

    equation: np.ndarray  # of each position
    stage: np.ndarray  # of each pivot; the pivots of one stage are independent
    starts: np.ndarray  # each pivot's first entry
    column: np.ndarray  # of each entry
    row: np.ndarray  # of each entry, ascending within a column


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of `range(start, start + count)`."""
    ends = np.cumsum(counts, dtype=np.int64)
    out = np.repeat((starts - ends + counts).astype(np.int32), counts)
    out += np.arange(len(out), dtype=np.int32)
    return out


def _columns(rounds: list[Round], core: np.ndarray, sizes: np.ndarray) -> _Columns:
    """Expand nodes into equations: a round of nodes with k equations becomes k stages."""
    first = np.cumsum(sizes) - sizes
    stages = [(step, j, sizes[step.pivots] > j) for step in rounds for j in range(sizes[step.pivots].max())]
    pivots = [first[step.pivots[has]] + j for step, j, has in stages]
    equation = np.concatenate([*pivots, ranges(first[core], sizes[core])])
    position = np.empty(len(equation), np.int64)
    position[equation] = np.arange(len(equation))
    # A key holds an entry's column in its high 32 bits and its row in the low, so that one sort orders them all.
    keys = [np.zeros(0, np.int64)]
    for (step, j, has), own in zip(stages, pivots, strict=True):
        # Below a pivot stand the later equations of its own node, and then those of the node's neighbours.
        later = sizes[step.pivots[has]] - 1 - j
        keys.append(np.repeat(position[own] << 32, later) + position[ranges(own + 1, later)])
        degrees = np.diff(step.starts)
        nodes = step.neighbours if has.all() else step.neighbours[np.repeat(has, degrees)]
        columns = np.repeat(position[own] << 32, degrees[has])
        keys.append(np.repeat(columns, sizes[nodes]) + position[ranges(first[nodes], sizes[nodes])])
    key = np.sort(np.concatenate(keys))
    column, row = (key >> 32).astype(np.int32), (key & 0xFFFFFFFF).astype(np.int32)
    stage = np.repeat(np.arange(len(stages)), np.array([len(own) for own in pivots], int))
    starts = np.concatenate([[0], np.cumsum(np.bincount(column, minlength=len(stage)))])
    return _Columns(equation, stage, starts, column, row)


def _chunked(counts: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """Places for items in consecutive stages of the given sizes, and the shape (chunks, width) that holds them."""
    if not counts.any():
        return np.zeros(0, np.int32), (0, 0)
    # About a quarter of the mean stage wastes little on padding. Only three widths occur, so programs are shared.
    mean_stage = counts.sum() / np.count_nonzero(counts)
    width = 1 << int(np.clip(np.log2(mean_stage / 4) // 2 * 2, 8, 12))
    chunks = -(-counts // width)
    total = int(chunks.sum())
    return ranges((np.cumsum(chunks) - chunks) * width, counts), (bucket(total * width) // width, width)


def _spread(values: np.ndarray, places: np.ndarray, shape: tuple[int, int], filler: int) -> np.ndarray:
    out = np.full(shape, filler, np.int32)
    out.ravel()[places] = values
    return out


def _core_size(equations: int) -> int:
    """The core's cost is cubic, so it is padded more finely than other arrays."""
    if equations <= 64:
        return bucket(equations)
    step = max(32, 1 << (equations.bit_length() - 6))
    return round_up(equations, step)


def _in_panel(degree: np.ndarray, size: int) -> np.ndarray:
    """Which pivots update the core by a dense product. Costs are in nanoseconds; one route compiles faster than two."""
    listed, dense = 8.0 * degree**2, np.where(degree > 0, 0.05 * size**2 + 3 * size, 0)
    mixed = 1.3 * np.minimum(listed, dense).sum() + 1e5
    if dense.sum() <= min(mixed, listed.sum() + 1e5):
        return degree > 0
    return (dense < listed) & (listed.sum() > mixed)


def build(rounds: list[Round], core: np.ndarray, sizes: np.ndarray, i: np.ndarray, j: np.ndarray) -> Schedule:
    """The schedule for a matrix given as entries (i, j), one of each symmetric pair; a negative i is padding."""
    columns = _columns(rounds, core, sizes)
    equation, stage, starts, column, row = columns
    size, outside = len(equation), len(stage)  # all the equations, and those outside the core
    entries = np.arange(len(row), dtype=np.int32)
    n_core = _core_size(size - outside)
    in_core = row >= outside
    degree = np.bincount(column[in_core], minlength=outside)
    core_starts = starts[1:] - degree  # a column's entries in the core come last
    heavy = _in_panel(degree, n_core)
    # Each entry pairs with those above it in its column, itself included, that lie outside the core.
    inner_counts = np.minimum(entries + 1, core_starts[column]) - starts[column]
    listed = entries[in_core & ~heavy[column]]
    # Taken row by row, the updates of the core stay in the cache.
    listed = listed[np.argsort((row[listed] - outside).astype(np.uint16), kind="stable")]
    runs = (listed - core_starts[column[listed]]) // RUN + 1

    # Bytes, for the factor and its second derivatives and for the lists while they are made.
    needed = 48.0 * n_core**2 + 90.0 * inner_counts.sum() + 40.0 * runs.sum() + 40.0 * heavy.sum() * n_core
    needed += 200.0 * len(row)
    if max(n_core**2, inner_counts.sum(), runs.sum()) > NOWHERE // 2:  # beyond 32-bit indices
        needed = max(needed, 2 * memory.budget(device=True))
    memory.require(needed, f"Factoring the equations, with a dense core of {size - outside:,},", "", device=True)

    places, shape = _chunked(np.bincount(stage[column]))
    slot, zero = size + places, size + shape[0] * shape[1]
    keys = (column.astype(np.int64) << 32) + row

    def locate(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The slot of the entry in column `low` and row `high`."""
        out = equation[low].astype(np.int32)
        below, dense = (low < outside) & (low != high), low >= outside
        out[below] = slot[np.searchsorted(keys, (low[below].astype(np.int64) << 32) + high[below])]
        out[dense] = zero + 1 + (high[dense] - outside) * n_core + low[dense] - outside
        return out

    # The pairs whose products stay outside the core. Padding multiplies the zero slot by itself.
    left, right = np.repeat(entries, inner_counts), ranges(starts[column], inner_counts)
    pair_places, pair_shape = _chunked(np.bincount(stage[column], inner_counts).astype(np.int64))
    lists = (slot[left], zero), (slot[right], zero), (equation[column[left]], 0), (locate(row[right], row[left]), zero)
    pairs = np.stack([_spread(values, pair_places, pair_shape, filler) for values, filler in lists], axis=1)

    # The pairs whose products go to the core, in runs.
    run_places, run_shape = _chunked(np.array([runs.sum()]))
    first_run = np.repeat(places[core_starts[column[listed]]], runs) + RUN * ranges(np.zeros_like(runs), runs)
    sides = np.repeat(places[listed], runs), first_run
    core_pairs = np.stack([_spread(side, run_places, run_shape, zero - size) for side in sides], axis=1)

    panel = np.full((bucket(int(heavy.sum())), n_core), zero, np.int32)
    dense = in_core & heavy[column]
    panel[(np.cumsum(heavy) - 1)[column[dense]], row[dense] - outside] = slot[dense]

    # Where the matrix's own entries go.
    position = np.empty(size, np.int32)
    position[equation] = np.arange(size)
    given = i >= 0
    a, b = position[i[given]], position[j[given]]
    slots, flipped = np.full(len(i), NOWHERE, np.int32), np.zeros(len(i), bool)
    slots[given], flipped[given] = locate(np.minimum(a, b), np.maximum(a, b)), a < b
    return Schedule(
        size=size,
        entry_row=_spread(equation[row], places, shape, 0),
        entry_column=_spread(equation[column], places, shape, 0),
        pairs=pairs,
        core=pad(equation[outside:].astype(np.int32), n_core, NOWHERE),
        core_row=np.append(_spread(np.maximum(row - outside, 0), places, shape, 0), np.int32(0)),
        core_pairs=core_pairs,
        panel=panel,
        panel_pivots=pad(equation[:outside][heavy].astype(np.int32), len(panel)),
        slots=slots,
        flipped=flipped,
    )
