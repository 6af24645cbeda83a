"""The weighted normal problem in NumPy, for a model whose terms but one have few effects. Nothing is compiled.

The largest term with independent levels is absorbed level by level, and the other terms, the *border*, are dense. With
M = ZᵀWZ split into the absorbed term's blocks Mₐ, the border's M_b and the part between them B, and with C for the
border's covariance,

    T = (I + MₐG)⁻¹        S = M_b − BᵀGTB        log|I + G ZᵀWZ| = Σ log|I + MₐG| + log|I + CS|.

No covariance is inverted or factored, so a variance of zero is an ordinary point.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from vcjax.covariance.arrays import Term
from vcjax.covariance.roots import MarkerRoot
from vcjax.estimators.laplace.equations import Determinant, Equations, Matrices, Solution
from vcjax.linalg.namespace import HOST
from vcjax.linalg.types import LevelBlocks, LevelColumns, RowColumns, RowValues, Scalar

Host = Any  # one of NumPy's arrays


def _effects(term: Term) -> int:
    return term.size * term.structure.size


def _is_related(term: Term) -> bool:
    return term.kernel is not None or term.precision is not None


def _largest(terms: tuple[Term, ...]) -> int | None:
    """The position of the term to absorb."""
    plain = [t for t, term in enumerate(terms) if not _is_related(term) and term.index.shape[1] == 1]
    return max(plain, key=lambda t: _effects(terms[t]), default=None)


def flops(terms: tuple[Term, ...]) -> float:
    """Roughly what one factorisation costs. It is infinite for genotypes, which are left to the engines."""
    if any(isinstance(term.kernel, MarkerRoot) for term in terms):
        return np.inf
    largest = _largest(terms)
    absorbed = 0 if largest is None else _effects(terms[largest])
    border, width = sum(map(_effects, terms)) - absorbed, sum(term.values[0].size for term in terms)
    cells = absorbed * border + (len(terms[0].index) * width**2 if terms else 0)
    return 2.0 * absorbed * border**2 + 6.0 * border**3 + 200.0 * cells


def _relationship(term: Term) -> Host | None:
    if term.precision is None:
        return None if term.kernel is None else np.asarray(term.kernel)
    lower = sparse.coo_array((term.precision.value, (term.precision.row, term.precision.column)), (term.size,) * 2)
    return HOST.inverse((lower + sparse.tril(lower, -1).T).toarray())


def _by_rows(columns: Host, values: Host, width: int) -> sparse.csr_array:
    """The sparse matrix with these entries in each row."""
    starts = np.arange(len(values) + 1) * int(np.prod(values.shape[1:]))
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


def _times(a: Host, b: Host) -> Host:
    """`a @ b` for stacks of matrices. NumPy's own is slow where they have one column."""
    return a * b if a.shape[-1] == 1 else a @ b


def _invert(blocks: Host) -> tuple[Host, Host]:
    """The inverses and the determinants of a stack of small matrices, in closed form up to 2 × 2."""
    if blocks.shape[1] == 1:
        return 1 / blocks, blocks[:, 0, 0]
    if blocks.shape[1] == 2:
        a, b, c, d = blocks.reshape(-1, 4).T
        determinants = a * d - b * c
        return (np.stack([d, -b, -c, a], axis=1) / determinants[:, None]).reshape(-1, 2, 2), determinants
    determinants = np.linalg.det(blocks)
    if not np.all(np.isfinite(determinants) & (determinants != 0)):
        return blocks * np.nan, determinants * np.nan
    return np.linalg.inv(blocks), determinants


class _Factor(NamedTuple):
    G: Host  # of the absorbed term
    own: Host  # Mₐ
    T: Host
    passed: Host  # TB
    S: Host
    C: Host
    lu: tuple[Host, Host]  # of I + CS
    logdet: Scalar


class _Posterior(NamedTuple):
    """Parts of (G⁻¹ + ZᵀWZ)⁻¹."""

    own: Host
    between: Host
    border: Host
    inverse: Host  # (I + CS)⁻¹
    through: Host  # for each absorbed level, TB · `border` · (TB)ᵀ


class Absorbed(Equations):
    """For terms of NumPy's arrays."""

    def __init__(self, terms: tuple[Term, ...], rows: int) -> None:
        self._terms, self._largest = terms, _largest(terms)
        self._border = [t for t in range(len(terms)) if t != self._largest]
        self._related = {t: _relationship(terms[t]) for t in self._border}
        # With no term to absorb, one without levels stands in.
        self._levels, self._k = 0, 1
        order = self._border if self._largest is None else [self._largest, *self._border]
        if self._largest is not None:
            self._levels, self._k = terms[self._largest].size, terms[self._largest].structure.size
        self._spans: dict[int, slice] = {}
        columns: list[Host] = [np.zeros((rows, 0), np.int64)]
        values: list[Host] = [np.zeros((rows, 0))]
        count = 0
        for t in order:
            term, k = terms[t], terms[t].structure.size
            columns.append((count + k * term.index[:, :, None].astype(np.int64) + np.arange(k)).reshape(rows, -1))
            values.append(term.values.reshape(rows, -1))
            self._spans[t] = slice(count, count := count + _effects(term))
        column, value = np.hstack(columns), np.hstack(values)
        self._Z = _by_rows(column, value, count)
        self._Zt = self._Z.T
        self._absorbed = self._levels * self._k
        self._size = size = count - self._absorbed

        # M is linear in the weights. Each of these maps them to the cells of one part: Mₐ, B and M_b.
        def cells(left: Host, a: Host, right: Host, b: Host, height: int, width: int) -> sparse.csr_array:
            return _by_rows(left[:, :, None] * width + right[:, None], a[:, :, None] * b[:, None], height * width)

        first = self._k if self._levels else 0
        inner, outer = (column[:, :first], value[:, :first]), (column[:, first:] - self._absorbed, value[:, first:])
        self._maps = (
            cells(*inner, inner[0] % self._k, inner[1], self._absorbed, self._k),
            cells(*inner, *outer, self._absorbed, size),
            cells(*outer, *outer, size, size),
        )
        self._to_cells = [part.T for part in self._maps]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    def _in_border(self, t: int) -> slice:
        return slice(self._spans[t].start - self._absorbed, self._spans[t].stop - self._absorbed)

    def _by_term(self, x: Host) -> tuple[LevelColumns, ...]:
        return tuple(x[self._spans[t]].reshape(term.size, term.structure.size, -1) for t, term in enumerate(self.terms))

    def _by_level(self, x: Host) -> Host:
        return x.reshape(self._levels, self._k, x.shape[-1])

    def _flat(self, x: Host) -> Host:
        return x.reshape(self._absorbed, x.shape[-1])

    def _factorise(self, matrices: Matrices, weights: RowValues) -> _Factor:
        k, size = self._k, self._size
        own, between, border = (part @ weights for part in self._to_cells)
        own, between = own.reshape(self._levels, k, k), between.reshape(self._levels, k, size)
        G = np.zeros((1, 1)) if self._largest is None else matrices[self._largest]
        T, determinants = _invert(np.eye(k) + (self._flat(own) @ G).reshape(own.shape))
        passed, logdet = _times(T, between), np.log(determinants).sum()
        S = border.reshape(size, size) - self._flat(between).T @ self._flat(_times(G, passed))
        C = np.zeros((size, size))
        for t, related in self._related.items():
            span = self._in_border(t)
            C[span, span] = np.kron(np.eye(self.terms[t].size) if related is None else related, matrices[t])
        lu, pivots = C, np.zeros(0, np.int32)
        if size:
            lu, pivots, _ = lapack.dgetrf(np.eye(size) + C @ S)
            # Negative weights can make the determinant negative, and then this is no maximum.
            is_odd = (np.count_nonzero(lu.diagonal() < 0) + np.count_nonzero(pivots != np.arange(size))) % 2
            logdet += np.nan if is_odd else np.log(abs(lu.diagonal())).sum()
        return _Factor(G, own, T, passed, S, C, (lu, pivots), logdet)

    def _solve_border(self, factor: _Factor, b: Host) -> Host:
        return lapack.dgetrs(*factor.lu, b)[0] if self._size else b

    def solve(self, matrices: Matrices, weights: RowValues, sides: RowColumns) -> Solution:
        factor, totals = self._factorise(matrices, weights), self._Zt @ sides
        shrunk = _times(factor.G, _times(factor.T, self._by_level(totals[: self._absorbed])))
        if self._size:
            passed = self._flat(factor.passed)
            left = totals[self._absorbed :] - passed.T @ self._flat(
                _times(factor.G, self._by_level(totals[: self._absorbed]))
            )
            border = self._solve_border(factor, factor.C @ left) * (factor.C.diagonal() != 0)[:, None]
            effects = np.vstack([self._flat(shrunk - _times(factor.G, self._by_level(passed @ border))), border])
        else:
            effects = self._flat(shrunk)
        return Solution(self._by_term(effects), self._Z @ effects, factor)

    def _posterior(self, factor: _Factor) -> _Posterior:
        G, inverse = factor.G, self._solve_border(factor, np.eye(self._size))
        border = inverse @ factor.C
        reach = self._by_level(self._flat(factor.passed) @ border)
        through = np.einsum("lar,lbr->lab", reach, factor.passed)
        own = _times(G, factor.T + (self._flat(through) @ G).reshape(through.shape))
        return _Posterior(own, -_times(G, reach), border, inverse, through)

    def _border_blocks(self, matrix: Host, t: int) -> Host:
        term, span = self.terms[t], self._in_border(t)
        return matrix[span, span].reshape((term.size, term.structure.size) * 2)

    def determinant(self, factor: _Factor) -> Determinant:
        posterior, (own, between, border) = self._posterior(factor), self._maps
        in_weights = own @ posterior.own.ravel() + 2 * (between @ posterior.between.ravel())
        in_weights += border @ posterior.border.ravel()
        # The gradient in a term's G is its part of ZᵀV⁻¹Z, summed over pairs of levels with their relationship.
        gradients = {
            self._largest: np.tensordot(factor.T, factor.own, ((0, 2), (0, 1))) - posterior.through.sum(axis=0)
        }
        information = factor.S @ posterior.inverse
        for t, related in self._related.items():
            blocks = self._border_blocks(information, t)
            gradients[t] = (
                np.einsum("lalb->ab", blocks) if related is None else np.einsum("lamb,lm->ab", blocks, related)
            )
        return Determinant(factor.logdet, tuple(gradients[t] for t in range(len(self.terms))), in_weights)

    def variances(self, factor: _Factor) -> tuple[LevelBlocks, ...]:
        posterior = self._posterior(factor)
        return tuple(
            posterior.own if t == self._largest else np.einsum("lalb->lab", self._border_blocks(posterior.border, t))
            for t in range(len(self.terms))
        )

    def totals(self, x: RowValues) -> list[tuple[LevelColumns, LevelColumns]]:
        out = []
        for t, totals in enumerate(self._by_term(self._Zt @ x[:, None])):
            related = self._related.get(t)
            out.append((totals, totals if related is None else np.tensordot(related, totals, 1)))
        return out
