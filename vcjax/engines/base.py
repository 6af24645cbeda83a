"""What every engine provides."""

from typing import Any, ClassVar

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.linalg.tools import Array


class Engine:
    """A pytree that holds a plan, made once on the host, and pure functions of the covariance blocks.

    W = [X y] is given to `prepare` already centred and scaled. A `factor` carries no derivatives; the other methods
    take it together with the covariances at which it was made, and are differentiable in those and in the data.
    """

    name: ClassVar[str]
    moment_floor: ClassVar[float] = 1e-3  # the least share of its default that a variance starts from

    def prepare(self, arrays: Arrays, W: Array) -> Any:
        """The data: all the work that does not depend on θ."""
        raise NotImplementedError

    def factor(self, data: Any, cov: Covariances, restricted: bool) -> Any:
        """Factor V, and solve for the columns of W."""
        raise NotImplementedError

    def logdet(self, data: Any, cov: Covariances, factor: Any) -> Array:
        """log|V|."""
        raise NotImplementedError

    def gram(self, data: Any, cov: Covariances, factor: Any, a: Array = None, b: Array = None) -> Array:
        """(Wa)ᵀV⁻¹(Wb), with all of W for None. Derivatives cost in proportion to the columns, and less if a is b."""
        raise NotImplementedError

    def effects(self, data: Any, cov: Covariances, factor: Any, b: Array) -> tuple[Array, ...]:
        """Cov(u)ZᵀV⁻¹Wb for each term, of shape (levels, k, columns of b)."""
        raise NotImplementedError

    def effect_variances(self, data: Any, cov: Covariances, factor: Any) -> tuple[Array, ...]:
        """Cov(u | y, β) within each level of each term, of shape (levels, k, k)."""
        raise NotImplementedError

    def related_noise(self, data: Any, cov: Covariances, noise: tuple[Array, ...]) -> tuple[Array, ...]:
        """Give each term's standard normal (levels, k, columns) the covariance A if A is held as a sparse inverse."""
        return noise

    def moment_residuals(self, data: Any, cov: Covariances) -> Covariances | None:
        """Quadratic forms in y less their expectations, shaped as `cov`, if they are worth solving for a start."""
        return None

    def shift(self, factor: Any) -> Array:
        """The multiple of XXᵀ that the factor added to V. It changes Cov(β) and nothing else under REML."""
        return 0.0

    @property
    def stochastic(self) -> bool:
        """Whether log|V| is estimated from probes. Such an engine is an `Iterative`: see also `likelihood.noise`."""
        return False

    @property
    def allows_zero_residual(self) -> bool:
        return False

    @property
    def scatters(self) -> float:
        """Roughly how many values one factorisation adds in scattered places, for choosing how to compile it."""
        return 0

    def hessian_flops(self, arrays: Arrays) -> float:
        """Roughly what one column of ∇²f costs, for choosing an algorithm."""
        raise NotImplementedError
