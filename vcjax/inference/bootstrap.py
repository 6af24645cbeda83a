"""The parametric bootstrap: simulate from the estimates and refit, all under one `vmap`."""

from collections.abc import Mapping

import jax
import numpy as np

from vcjax.estimators.likelihood import estimator as likelihood
from vcjax.linalg.tools import Array
from vcjax.model import Model
from vcjax.pure.density import simulate
from vcjax.runtime import memory
from vcjax.runtime.compilation import jitted

_BATCH_BYTES = 2e9


@jitted("method", "algorithm", "fix")
def _replicates(
    seed: Array, numbers: Array, theta: Array, model: Model, method: str, algorithm: str, fix: tuple
) -> tuple[Array, Array]:
    def replicate(number: Array) -> tuple[Array, Array]:
        # The estimates of the components do not depend on β, so it is left at zero.
        y = simulate(jax.random.fold_in(jax.random.key(seed), number), theta, np.zeros(model.X.shape[1]), model)
        out = likelihood.estimate(model.with_response(y), method, algorithm=algorithm, fix=dict(fix) or None)
        return out.theta, out.status

    return jax.vmap(replicate)(numbers)


def _batch_limit(model: Model) -> int:
    """Roughly how many replicates fit in memory together."""
    elements = sum(np.size(leaf) for leaf in jax.tree.leaves(model))
    if model.engine_name != "spectral":  # each has its own dense factor, whose order the cost of a Hessian tells
        elements += (model.engine.hessian_flops(model.arrays) / 4) ** (2 / 3) / 10
    return max(int(min(_BATCH_BYTES, memory.budget(device=True) / 2) / (8 * elements * (10 + 2 * len(model.names)))), 1)


def bootstrap(
    model: Model, theta: np.ndarray, method: str, algorithm: str, fix: Mapping[str, float], draws: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and the status of each replicate. Those that do not fit in memory together go in equal batches."""
    batches = -(-draws // _batch_limit(model))
    numbers = np.arange(batches * -(-draws // batches), dtype=np.uint32).reshape(batches, -1)
    model, options = jax.device_put(model), {"method": method, "algorithm": algorithm, "fix": tuple(fix.items())}
    found = [jax.device_get(_replicates(np.int64(seed), batch, theta, model, **options)) for batch in numbers]
    estimates, statuses = (np.concatenate(parts)[:draws] for parts in zip(*found, strict=True))
    return estimates, statuses
