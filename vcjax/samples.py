"""The small data sets that ship with vcjax. `data/README.md` gives their sources."""

from pathlib import Path

import pandas as pd

from vcjax.errors import OptionError
from vcjax.files import read_table

_FOLDER = Path(__file__).parent / "data"


def sample_data(name: str) -> pd.DataFrame:
    """One of "dyestuff", "dyestuff2", "pastes", "penicillin" and "sleepstudy"."""
    names = sorted(path.stem for path in _FOLDER.glob("*.csv"))
    if name not in names:
        raise OptionError(f"There is no sample data set {name!r}. Choose from: {', '.join(names)}.")
    return read_table(_FOLDER / f"{name}.csv")
