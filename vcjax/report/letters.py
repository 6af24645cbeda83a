"""The letters of a trial report: two means share one exactly if they do not differ significantly (Piepho, 2004)."""

import string

import numpy as np


def _groups(alike: np.ndarray) -> np.ndarray:
    """Rows that each mark a set of means that are all alike, and that together cover every pair that is."""
    uncovered, groups = alike.copy(), []
    for first in range(len(alike)):
        while uncovered[first].any():
            members, allowed = np.zeros(len(alike), bool), alike[first].copy()
            members[first], allowed[first] = True, False
            while allowed.any():  # a set grows as far as it can, by pairs that are not yet covered if possible
                wanted = allowed & uncovered[first]
                new = (wanted if wanted.any() else allowed).argmax()
                allowed &= alike[new]
                members[new], allowed[new] = True, False
            uncovered[np.ix_(members, members)] = False
            groups.append(members)
    found = np.array(groups)
    times = found.T.astype(float) @ found
    kept = np.ones(len(found), bool)
    for i in reversed(range(len(found))):  # later sets may have covered all that an earlier one did
        if times[pairs := np.ix_(found[i], found[i])].min() > 1:
            times[pairs] -= 1
            kept[i] = False
    return found[kept]


def letters(estimates: np.ndarray, alike: np.ndarray) -> list[str]:
    """For each mean; the highest has an "a". After z come A to Z, and then a1, b1 and so on."""
    order = np.argsort(-estimates, kind="stable")
    groups = _groups(alike[np.ix_(order, order)])[:, np.argsort(order)]
    names = np.array([string.ascii_letters[i % 52] + str(i // 52 or "") for i in range(len(groups))])
    return ["".join(names[own]) for own in groups.T]
