"""The command's cache of traced programs."""

import numpy as np

from vcjax.runtime import trace_cache
from vcjax.runtime.compilation import Program

TRACES = []


def power(x, exponent):
    TRACES.append(exponent)
    return {"value": x**exponent}


def test_a_program_is_traced_once_for_its_shapes_and_again_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(trace_cache, "folder", tmp_path)

    def as_a_new_process(values, exponent):
        monkeypatch.setattr(trace_cache, "_loaded", {})
        TRACES.clear()
        return Program(power, "exponent")(np.array(values), exponent=exponent)["value"].tolist(), len(TRACES)

    assert as_a_new_process([2.0], 2) == ([4], 1)
    assert as_a_new_process([3.0], 2) == ([9], 0)
    assert as_a_new_process([3.0], 3) == ([27], 1)
    assert as_a_new_process([2.0, 3.0], 2) == ([4, 9], 1)
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-5])
    assert [as_a_new_process([3.0], 2), as_a_new_process([3.0], 2)] == [([9], 1), ([9], 0)]
