import csv

import pandas as pd
import pytest

from vcjax.errors import FileError
from vcjax.files.write import atomic_write, write_csv


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out").write_text("old")
    path.chmod(0o600)
    with pytest.raises(KeyError), atomic_write(path) as file:
        file.write(b"half")
        raise KeyError
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with atomic_write(path) as file:
        file.write(b"new")
    assert path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o600


def test_an_input_is_never_overwritten(tmp_path):
    (data := tmp_path / "data.csv").write_text("kept")
    (tmp_path / "soft").symlink_to(data)
    (tmp_path / "hard").hardlink_to(data)
    for name in ("data.csv", "soft", "hard"):
        with pytest.raises(FileError, match="input"), atomic_write(tmp_path / name, [None, data]):
            pass
    assert data.read_text() == "kept"


@pytest.mark.parametrize("name", [".", "absent/out.csv"])
def test_an_impossible_place(tmp_path, name):
    with pytest.raises(FileError, match="folder"), atomic_write(tmp_path / name):
        pass


def test_text_cannot_become_a_formula(tmp_path):
    labels = pd.Index(["=1+1", "@a", " +a", "-1+1", "a;=1", "-7"], name="-id")
    table = pd.DataFrame({"=y": -0.1, "g": pd.Categorical(["=a"] * 5 + [None])}, index=labels)
    write_csv(table, path := tmp_path / "out.csv")
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["'-id", "'=y", "g"]
    assert [row[0] for row in rows] == ["'=1+1", "'@a", "' +a", "'-1+1", "a;'=1", "-7"]
    assert rows[0][1:] == ["-0.1", "'=a"] and rows[-1][1:] == ["-0.1", ""]
