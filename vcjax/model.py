"""The model that every likelihood and estimator takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from vcjax.covariance import assemble
from vcjax.covariance.arrays import Arrays
from vcjax.covariance.structures import STRUCTURES
from vcjax.design.build import build_design
from vcjax.design.types import Design
from vcjax.engines import planner
from vcjax.engines.base import Engine
from vcjax.engines.iterative.plan import Settings, has_markers
from vcjax.engines.spectral import Spectral
from vcjax.errors import DataError, ModelError, OptionError
from vcjax.linalg.tools import Array, is_traced, pad, pytree, static


@pytree
class Patterned:
    """V = Σⱼ Uⱼ (Σᵢ θᵢTᵢ) Uⱼᵀ, kept for the estimators that need more than V."""

    loadings: Array  # (j, rows, q)
    patterns: Array  # (i, q, q)


@pytree
class Model:
    """y ~ N(Xβ, V(θ)), with a plan for computing with V. It is a pytree: pass it to jitted functions as an argument.

    Build one with `from_formula`, `from_arrays`, `from_covariances` or `from_patterned`. The `with_` methods keep
    the plan and take traced values. `arrays`, `engine` and `patterned` are internal.
    """

    names: tuple[str, ...] = static()  # of the components, in the order of θ
    term_names: tuple[str, ...] = static()
    n_rows: int = static()
    n_levels: tuple[int, ...] = static()
    arrays: Arrays
    engine: Engine
    patterned: Patterned | None = None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        relationship: Mapping[str, Any] | None = None,
        residual: str | None = None,
        engine: str = "auto",
        seed: int = 0,
        probes: int | None = None,
        devices: Sequence[Any] | None = None,
    ) -> "Model":
        """The model of a formula and a table, with the arguments of `vcjax.fit`. Any offset is subtracted from y."""
        return from_design(
            make_design(formula, data, weights, relationship, residual), engine, False, Settings(seed, probes, devices)
        )

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        X: Any,
        terms: Any,
        *,
        weights: Any = None,
        engine: str = "auto",
        seed: int = 0,
        probes: int | None = None,
        devices: Sequence[Any] | None = None,
    ) -> "Model":
        """A model with a residual variance. Everything may be traced but the groups.

        `terms` is a list, or a dict by name, of `RandomTerm`s, of arrays of groups, or of (groups, slopes) pairs.
        If `devices` span several processes, each passes its own rows, or with `Genotypes` its own markers.
        """
        settings = Settings(seed, probes, devices)
        settings.check()
        return _planned(assemble.from_arrays(y, X, terms, weights, settings.processes > 1), engine, False, settings)

    @classmethod
    def from_covariances(
        cls, y: Any, X: Any, covariances: Any, *, names: Sequence[str] | None = None, nonnegative: bool = False
    ) -> "Model":
        """V = Σ θᵢVᵢ for a list, or a dict by name, of symmetric matrices. No residual is added.

        The Vᵢ may be indefinite, and the θᵢ of any sign that leaves V positive definite, unless `nonnegative`.
        """
        return _planned(assemble.from_covariances(y, X, covariances, names, nonnegative), "dense")

    @classmethod
    def from_patterned(
        cls, y: Any, X: Any, loadings: Sequence[Any], patterns: Sequence[Any], *, names: Sequence[str] | None = None
    ) -> "Model":
        """y = Xβ + Σⱼ Uⱼξⱼ, where the ξⱼ are uncorrelated and share the covariance Σᵢ θᵢTᵢ.

        `loadings` are the (rows, q) matrices Uⱼ, and `patterns` the symmetric (q, q) matrices Tᵢ.
        """
        U = assemble.finite(loadings, "loadings", (None, len(y), None))
        T = [assemble.symmetric(T, f"Pattern {i + 1}", U.shape[2]) for i, T in enumerate(patterns)]
        xp: Any = jnp if is_traced(U, T) else np
        model = cls.from_covariances(y, X, [xp.tensordot(U @ t, U, ((0, 2), (0, 2))) for t in T], names=names)
        return replace(model, patterned=Patterned(U, xp.stack(T)))

    @property
    def y(self) -> Array:
        return self.arrays.y[..., : self.n_rows]

    @property
    def X(self) -> Array:
        return self.arrays.X[..., : self.n_rows, :]

    @property
    def weights(self) -> Array:
        return self.arrays.weights[..., : self.n_rows]

    @property
    def engine_name(self) -> str:
        return self.engine.name

    def _padded(self, values: Array) -> Array:
        return pad(values, len(self.arrays.y))

    def _position(self, term: str | int) -> int:
        if isinstance(term, int) and 0 <= term < len(self.term_names):
            return term
        if self.term_names.count(term) != 1:  # type: ignore[arg-type]
            raise OptionError(f"{term!r} does not single out a term. Give a name or a position in {self.term_names}.")
        return self.term_names.index(term)  # type: ignore[arg-type]

    def _replanned(self, **changes: Any) -> "Model":
        """With changes to what the spectral engine reduces, and hence on the dense engine in its place."""
        arrays = replace(self.arrays, **changes)
        engine = planner.dense_engine(arrays) if isinstance(self.engine, Spectral) else self.engine
        return replace(self, arrays=arrays, engine=engine)

    def _with_term(self, i: int, **changes: Any) -> "Model":
        terms = self.arrays.terms
        return self._replanned(terms=(*terms[:i], replace(terms[i], **changes), *terms[i + 1 :]))

    def with_response(self, y: Any) -> "Model":
        """The same model for another y, with one value for each of `model.y`."""
        return replace(self, arrays=self.arrays.with_response(self._padded(assemble.real(y, "y", (self.n_rows,)))))

    def with_fixed(self, X: Any) -> "Model":
        """With another fixed-effects matrix, of full column rank."""
        X = assemble.finite(X, "X", (self.n_rows, None))
        return replace(self, arrays=replace(self.arrays, X=self._padded(X), basis=assemble.fixed_basis(X)))

    def with_weights(self, weights: Any) -> "Model":
        """With other precision weights. A weight of zero leaves its row out; its y must still be finite."""
        if self.arrays.residual is None:
            raise ModelError("Weights scale the residual, and this model has none. Scale the matrix that you mean.")
        return self._replanned(weights=self._padded(assemble.checked_weights(weights, self.n_rows)))

    def with_slopes(self, term: str | int, slopes: Any) -> "Model":
        """With other (rows, k) covariates for a random term; an intercept is a column of ones."""
        old = self.arrays.terms[i := self._position(term)].values
        if old.shape[1] != 1:
            raise DataError(f"The term {term!r} joins several grouping columns, and its slopes cannot be replaced.")
        shape = (self.n_rows,) if old.shape[2] == 1 and np.ndim(slopes) == 1 else (self.n_rows, old.shape[2])
        return self._with_term(
            i, values=self._padded(assemble.finite(slopes, "slopes", shape).reshape(self.n_rows, 1, -1))
        )

    def with_kernel(self, term: str | int, kernel: Any) -> "Model":
        """With another kernel for a term that has one, in the same order of levels."""
        if self.arrays.terms[i := self._position(term)].kernel is None:
            raise ModelError(f"The term {term!r} has no dense kernel to replace.")
        if self.engine.stochastic:
            raise ModelError("The iterative engine plans from the kernel. Build a new model, or use an exact engine.")
        model = self._with_term(i, kernel=assemble.symmetric(kernel, "The kernel", self.n_levels[i]))
        return replace(model, patterned=None)

    def __repr__(self) -> str:
        return f"<Model of {self.n_rows:,} rows on the {self.engine_name} engine: {', '.join(self.names)}>"


_DEFAULTS = Settings()


def _planned(
    assembled: assemble.Assembled, engine: str, one_fit: bool = False, settings: Settings = _DEFAULTS
) -> Model:
    arrays, names, term_names = assembled
    rows, levels = len(arrays.y), tuple(term.size for term in arrays.terms)
    arrays, planned = planner.plan(arrays, engine, term_names, one_fit, settings)
    if settings.processes > 1 and not has_markers(arrays):  # the shares, each with its padding, end to end
        rows, levels = len(arrays.y), tuple(term.size for term in arrays.terms)
    return Model(names, term_names, rows, levels, arrays, planned)


def make_design(formula: str, data: Any, weights: Any, relationship: Any, residual: str | None) -> Design:
    """The design, allowing every structure that has been defined so far."""
    return build_design(
        formula, data, weights=weights, relationship=relationship, residual=residual, structures=tuple(STRUCTURES)
    )


def from_design(design: Design, engine: str = "auto", one_fit: bool = False, settings: Settings = _DEFAULTS) -> Model:
    settings.check()
    if settings.processes > 1:
        raise OptionError("Each process would number a table's levels in its own way. Use Model.from_arrays.")
    return _planned(assemble.from_design(design), engine, one_fit, settings)
