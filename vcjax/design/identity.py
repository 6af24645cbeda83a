"""The rule of `vcjax.labels`, for when two spellings name one level, applied to factors.

A level keeps the spelling that the table gives it, since coefficients are named after it. The rule decides only which
levels are one, and which fitted level a new row has.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from vcjax import labels
from vcjax.design.factors import Factor, level_labels, split_label, text_index

_SIMPLE = re.compile(r"[A-Za-z0-9_/-]*")  # such text has no second spelling


def identities(texts: list[str]) -> list[str]:
    """`labels.label` of each text. One look at all of them together settles most columns of ids."""
    return texts if _SIMPLE.fullmatch("".join(texts)) else [labels.label(text) for text in texts]


def merge_spellings(factor: Factor) -> Factor:
    """With one level for all the spellings of a value, such as "101" and "101.0". It takes the shortest."""
    spellings = factor.levels.tolist()
    keys = identities(spellings)
    if keys is spellings or len(set(keys)) == len(keys):
        return factor
    shortest: dict[str, str] = {}
    for key, spelling in zip(keys, spellings, strict=True):
        shortest[key] = min(shortest.get(key, spelling), spelling, key=len)
    return factor.merge([shortest[key] for key in keys])


def find_labels(wanted: Sequence[str] | pd.Index, known: Sequence[str] | pd.Index, crossed: bool = False) -> np.ndarray:
    """The position of each wanted label among the distinct known ones, or −1. `crossed` labels are those of `a:b`.

    An exact spelling goes first, because a saved fit may hold two spellings of one value as separate levels.

    >>> find_labels(["102.0", "007", "101"], ["101", "102", "7"]).tolist()
    [1, -1, 0]
    """
    sought, present = text_index(wanted), text_index(known)
    positions = present.get_indexer(sought)
    if len(lacking := np.flatnonzero(positions < 0)):
        by_key = {key: position for position, key in enumerate(_keys(present.tolist(), crossed))}
        positions[lacking] = [by_key.get(key, -1) for key in _keys(sought[lacking].tolist(), crossed)]
    return positions


def find_rows(factor: Factor, known: Sequence[str] | pd.Index) -> np.ndarray:
    """The position of each row's level among the known labels, or −1."""
    crossed = isinstance(factor.levels, pd.MultiIndex)
    return find_labels(level_labels(factor.levels), known, crossed)[factor.codes]


def _keys(texts: list[str], crossed: bool) -> Sequence[str | tuple[str, ...]]:
    return [tuple(identities(split_label(text))) for text in texts] if crossed else identities(texts)
