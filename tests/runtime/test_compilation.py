"""`Program` in memory: what it compiles, with which options, and what it does when JAX's internals are gone."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vcjax
from vcjax.runtime import compilation, effort, memory, unstable
from vcjax.runtime.compilation import Program, SharingProgram


def power(x, exponent=2, *, shift=0.0):
    return {"value": x**exponent + shift}


X = np.array([2.0, 3.0])


def test_a_program_compiles_once_for_each_type_and_static(compilations):
    program, on_device = Program(power, "exponent"), jax.device_put(X)
    calls = [
        (lambda: program(X, 3), [8, 27], 1),
        (lambda: program(X + 1, 3), [27, 64], 0),
        (lambda: program(on_device, 3), [8, 27], 0),
        (lambda: program(X, 2), [4, 9], 1),
        (lambda: program(X[:1], 2), [4], 1),
        (lambda: program(X, exponent=1, shift=1.0), [3, 4], 1),
        (lambda: program(X, shift=2.0, exponent=1), [4, 5], 0),
    ]
    for call, want, count in calls:
        compilations.clear()
        assert (call()["value"].tolist(), len(compilations)) == (want, count)


def test_precision_follows_the_setting_of_each_call():
    program = Program(power)
    for wide, dtype in [(True, np.float64), (False, np.float32)] * 2:
        with jax.enable_x64(wide):
            assert program(X)["value"].dtype == dtype
    assert program(2.0)["value"].weak_type and not program(np.float64(2))["value"].weak_type


def test_a_program_can_be_transformed_and_debugged():
    program = Program(power, "exponent")
    assert_allclose(jax.jit(jax.vmap(jax.grad(lambda x: program(x, 3)["value"])))(X), 3 * X**2)
    assert "integer_pow" in str(jax.make_jaxpr(lambda: program(X, 3))())  # staged, though no argument is traced
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        program(jnp.asarray(-X), 0.5)


def test_what_is_compiled_ahead_is_not_compiled_again(compilations):
    program = SharingProgram(lambda x, exponent: (x, x**exponent))
    shape, x = jax.ShapeDtypeStruct((2,), np.float64), jax.device_put(X)
    with ThreadPoolExecutor(1) as pool:
        assert program.compile_ahead(pool, shape, exponent=3) == (shape, shape)
    assert len(compilations) == 1
    same, cubes = program(x, exponent=3)
    assert same is x and cubes.tolist() == [8, 27] and len(compilations) == 1


def test_machine_code_is_let_go_with_jaxs_caches_or_when_maps_run_short(compilations, monkeypatch):
    program = Program(power, "exponent")
    monkeypatch.setattr(compilation, "_programs", [program])
    program(X, 0)
    jax.clear_caches()
    program(X, 0)
    assert len(compilations) == 2
    monkeypatch.setattr(memory, "maps_are_crowded", lambda: True)
    for exponent in [*range(1, 9), 0]:
        program(X, exponent)
    assert len(compilations) == 11


@pytest.mark.parametrize(
    ("size", "kind", "want"),
    [
        (2, {}, effort.QUICK),
        (2, {"lean": True}, effort.QUICK),
        (2, {"lean": True, "runs_long": True}, effort.LEAN),
        (300_000, {}, effort.FULL),
    ],
)
def test_effort_suits_the_size(size, kind, want, monkeypatch):
    asked, accepted = [], effort.accepted
    monkeypatch.setattr(effort, "accepted", lambda options: asked.append(options) or accepted(options))
    assert Program(lambda x: jnp.sum(x), **kind)(np.ones(size)) == size
    assert asked == [want]


def test_only_the_options_that_xla_refuses_are_dropped():
    good = {"xla_backend_optimization_level": 0}
    assert effort.accepted({"xla_gone": True, **good, "xla_cpu_experimental_ynn_fusion_type": "GONE"}) == good
    assert effort.accepted({"xla_gone": True}) == {}
    # The fall-back must not hide that the tuning has lapsed. The older code generator is known to be gone.
    for options in (effort.QUICK, effort.LEAN, effort.FULL):
        assert options.keys() - effort.accepted(options).keys() <= {"xla_cpu_use_fusion_emitters"}


def test_the_unstable_names_are_still_there():
    assert unstable.is_outermost() and not jax.jit(unstable.is_outermost)()
    assert isinstance(unstable.settings(), tuple)


@pytest.mark.parametrize("gone", ["get_opaque_trace_state", "trace_context", "register_cache", "the options"])
def test_a_program_runs_without_an_unstable_name(gone, monkeypatch):
    find = unstable._find
    monkeypatch.setattr(unstable, "_find", lambda module, name: None if name == gone else find(module, name))
    if gone == "the options":
        monkeypatch.setattr(effort, "QUICK", {"xla_gone": 1})
    program = Program(power, "exponent")
    assert program(X, 3)["value"].tolist() == [8, 27]
    with jax.enable_x64(False):
        assert program(X, 3)["value"].dtype == np.float32
    assert jax.grad(lambda x: program(x, 3)["value"])(2.0) == 12


def test_a_fit_needs_none_of_the_unstable_names(monkeypatch):
    monkeypatch.setattr(unstable, "_find", lambda module, name: None)
    fit = vcjax.fit("Yield ~ 1 + (1 | Batch)", vcjax.sample_data("dyestuff"))
    assert_allclose(fit.theta, [1764.05, 2451.25], rtol=1e-6)  # from the mean squares, as the design is balanced
