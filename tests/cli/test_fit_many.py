"""The command `fit-many`, and a batch over several devices."""

import io
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from vcjax.api.many_table import ManyTable
from vcjax.cli import main

FORMULA = "~ (1 | g)"


def one_way(Y):
    """REML on 12 groups of 5, from the mean squares."""
    within, between = (
        Y.reshape(12, 5, -1).var(axis=1, ddof=1).mean(axis=0),
        Y.reshape(12, 5, -1).mean(axis=1).var(axis=0, ddof=1),
    )
    return np.c_[between - within / 5, within]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VCJAX_CACHE_DIR", "")
    rng, g = np.random.default_rng(0), np.arange(60) // 5
    Y = 2 * rng.normal(size=(12, 3))[g] + rng.normal(size=(60, 3))
    table = pd.DataFrame(Y, columns=["t1", "t2", "=t3"]).assign(id=[f"s{i}" for i in range(60)])
    table.assign(g=g).to_csv("data.csv", index=False)
    table[::-1].assign(flat=1).to_csv("shuffled.csv", index=False)
    np.savetxt("bare.csv", Y, delimiter=",")
    return one_way(Y)


def command(*arguments):
    return CliRunner().invoke(main, ["fit-many", "data.csv", FORMULA, *arguments])


def test_the_command_fits_many(files):
    done = command("bare.csv", "--no-header", "--device", "cpu")
    assert done.exit_code == 0, done.output
    assert_allclose(pd.read_csv(io.StringIO(done.stdout))[["g", "Residual"]], files, rtol=1e-6)
    rows = json.loads(command("--response", "t*", "--json").stdout)["responses"]
    assert [row["response"] for row in rows] == ["t1", "t2"]
    assert rows[1]["g"] == pytest.approx(files[1, 0])
    done = command("shuffled.csv", "--id", "id", "--output", "out.csv")
    table = pd.read_csv("out.csv")
    assert (done.exit_code, done.stdout, table.response[2], table.status[3]) == (3, "", "'=t3", "constant")
    assert_allclose(table[["g", "Residual"]][:3], files, rtol=1e-6)
    assert jax.default_device.value is None


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((), "Give a file of RESPONSES"),
        (("--response", "z*"), "matches no column"),
        (("shuffled.csv", "--id", "g"), "not a column of RESPONSES"),
        (("shuffled.csv", "--output", "shuffled.csv"), "one of the input files"),
        (("shuffled.csv", "--devices", "99"), "devices must be"),
        *[(("shuffled.csv", "--device", name), "There is no device") for name in ("gpu:99", "cpu:-1", "cpu:x", ":0")],
    ],
)
def test_the_command_names_bad_input(files, arguments, text):
    done = command(*arguments)
    assert done.exit_code == 2 and text in done.stderr


def test_an_interrupted_command_writes_nothing(files, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ManyTable, "add", interrupt)
    monkeypatch.setattr(os, "_exit", sys.exit)
    done = command("bare.csv", "--no-header", "--output", "out.csv")
    assert (done.exit_code, done.stderr) == (130, "Interrupted.\n") and not os.path.exists("out.csv")


def test_several_devices_share_a_batch_and_no_setting_changes(files):
    code = f"""
import jax, numpy as np, pandas as pd
before = dict(jax.config.values)
import vcjax
from vcjax.api import chunks
for name in vcjax.__all__:
    getattr(vcjax, name)
seen, run = set(), chunks.run_chunks
def watched(program, *rest):
    def call(ys):
        seen.update((out := program(ys)).theta.devices())
        return out
    return run(call, *rest)
chunks.run_chunks = watched
Y = np.tile(np.loadtxt("bare.csv", delimiter=","), 23)
out = vcjax.fit_many({FORMULA!r}, pd.read_csv("data.csv"), Y, devices="all")
assert dict(jax.config.values) == before and not jax.config.jax_enable_x64 and len(seen) == 4
print(out[["g", "Residual"]].to_numpy().tolist())
"""
    environment = os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert_allclose(json.loads(done.stdout), np.tile(files, (23, 1)), rtol=1e-6)
