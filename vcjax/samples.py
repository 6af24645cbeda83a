"""The small data sets that ship with vcjax. `data/README.md` gives their sources."""

from pathlib import Path

import pandas as pd

from vcjax.errors import OptionError
from vcjax.files.table import read_table

_FOLDER = Path(__file__).parent / "data"


def sample_data(name: str) -> pd.DataFrame:
    """One of the small data sets that ship with vcjax, as in R's lme4.

    Args:
        name: "dyestuff" or "dyestuff2" (one-way designs), "pastes" (nested), "penicillin" (crossed), "sleepstudy"
            (repeated measures, for random slopes) or "cbpp" (cases of a disease in herds, for the binomial family).

    Returns:
        A new DataFrame.

    Examples:
        >>> import vcjax
        >>> vcjax.sample_data("sleepstudy").head(2)
           Reaction  Days Subject
        0  249.5600     0    L308
        1  258.7047     1    L308
    """
    names = sorted(path.stem for path in _FOLDER.glob("*.csv"))
    if name not in names:
        raise OptionError(f"There is no sample data set {name!r}. Choose from: {', '.join(names)}.")
    return read_table(_FOLDER / f"{name}.csv")
