"""The planner's choice, and what it imports to make it."""

import subprocess
import sys

import designs


def test_the_planner_chooses_by_structure():
    expected = {"slopes": "elimination", "maternal": "elimination", "kernel": "spectral"}
    expected |= {"traits_on_kernel": "spectral", "kernel_and_groups": "elimination"}
    assert {name: designs.make(name).model().engine_name for name in expected} == expected


def test_a_small_model_loads_no_engine_that_it_does_not_use():
    script = (
        "import sys, vcjax\n"
        "vcjax.Model.from_arrays(range(6), None, [[0, 0, 1, 1, 2, 2], [0, 1, 0, 1, 0, 1]])\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "vcjax.engines.elimination" in loaded
    unused = ("scipy.sparse", "vcjax.engines.iterative", "vcjax.engines.spectral", "vcjax.genetics")
    assert [name for name in loaded if name.startswith(unused)] == []
