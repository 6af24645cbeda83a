"""Fits models with sharded rows, markers and responses: sharded_fit.py [PORT RANK]. Prints the estimates."""

import json
import sys

import jax
import numpy as np

import vcjax


def estimates(devices=None, rank=0, processes=1):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(60, size=900), np.sort(rng.integers(40, size=900)), rng.normal(size=900)
    calls = rng.binomial(2, 0.3, (60, 1500))
    y = x + rng.normal(size=40)[b] + (calls @ rng.normal(size=1500))[a] / 25 + rng.normal(size=900)
    X = np.c_[np.ones(900), x]
    # The shares are unequal, and the first has not seen the last levels of b.
    rows, markers = ((np.arange(size) >= 0.4 * size) * (processes - 1) == rank for size in (900, 1500))
    options = {"engine": "iterative", "devices": devices, "probes": 4}
    by_rows = vcjax.Model.from_arrays(y[rows], X[rows], {"a": a[rows], "b": b[rows]}, **options)
    genotypes = vcjax.Genotypes(calls[:, markers], np.arange(60))
    by_markers = vcjax.Model.from_arrays(y, X, {"a": vcjax.RandomTerm(a, kernel=genotypes)}, **options)
    if devices:
        assert len(by_rows.arrays.y.sharding.device_set) == len(devices)
        assert by_markers.arrays.terms[0].kernel.packed.addressable_shards[0].data.shape[0] * len(devices) == (
            by_markers.arrays.terms[0].kernel.width
        )
    fits = vcjax.estimate(by_rows), vcjax.estimate(by_markers, "minque")
    assert all(int(fit.status) == 0 for fit in fits)
    return [float(fits[0].loglik), *(value for fit in fits for value in np.asarray(fit.theta).tolist())]


def batch(devices=None, rank=0, processes=1):
    """Seven responses, of which this process makes only its own."""
    g = np.arange(60) // 5
    rngs = [np.random.default_rng(j) for j in range(rank, 7, processes)]
    Y = np.stack([rng.normal(size=12)[g] + rng.normal(size=60) for rng in rngs], axis=1)
    return vcjax.fit_many("~ (1 | g)", {"g": g}, Y, devices=devices)[["g", "Residual", "loglik"]].to_numpy().tolist()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if len(sys.argv) > 1 else 4)
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    share = jax.devices(), jax.process_index(), jax.process_count()
    print(json.dumps({"models": estimates(*share), "batch": batch(*share) if len(sys.argv) > 1 else None}))
