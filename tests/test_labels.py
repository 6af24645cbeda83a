import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from vcjax.errors import DataError
from vcjax.labels import canonical, is_unknown_parent, label, match

TAG = 12345678901234567


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([12, 12.0, "12.0", " 12 ", b"12", "１２"], ["12"] * 6),
        (["007", "7", "1.10", "1.1", "1e5", "2E3"], ["007", "7", "1.10", "1.1", "1e5", "2E3"]),
        (np.array([TAG, TAG + 1]), [str(TAG), str(TAG + 1)]),
        (np.array([2**63 + 1], np.uint64), [str(2**63 + 1)]),
        ([10**30, 1], [str(10**30), "1"]),
        (np.array([1.0, 2.5]), ["1", "2.5"]),
        (pd.Categorical(["b", "a"]), ["b", "a"]),
        (["1e+05"], ["100000"]),
        ([0.1 + 0.2, 0.3, Decimal("101.00"), True], ["0.3", "0.3", "101", "TRUE"]),
        (["1.100000023841858", "1.10000002384186", "1.100000024"], ["1.1", "1.1", "1.100000024"]),
        (["123456789.123456789", "123456789.123456788"], ["123456789.123456789", "123456789.123456788"]),
        ([datetime.date(2024, 1, 5), np.datetime64("2024-01-05"), "2024-01-05T00:00:00"], ["2024-01-05"] * 3),
        (pd.DatetimeIndex(["2024-01-05", "2024-01-05 10:30"]), ["2024-01-05", "2024-01-05 10:30:00"]),
        ([], []),
    ],
)
def test_canonical(values, expected):
    assert canonical(values).tolist() == expected
    assert [label(value) for value in values] == [label(text) for text in expected] == expected


@pytest.mark.parametrize(
    "make",
    [np.float32, lambda ids: np.float32(ids).astype(float), lambda ids: pd.array(ids, "Float32"), pl.Series],
)
def test_an_id_has_one_label_in_either_precision(make):
    numbers = np.random.default_rng(0).integers(1, 10**5, 500)
    for ids in (numbers / 1, numbers / 10, numbers / 1000):
        assert canonical(make(ids)).tolist() == [f"{each:g}" for each in ids]


@pytest.mark.parametrize("make", [list, pl.Series, lambda values: pd.array(values, "Int64")])
def test_a_missing_value_stays_missing_and_costs_no_digits(make):
    labels = canonical(make([TAG, None]))
    assert labels[0] == str(TAG) and pd.isna(labels[1])


@pytest.mark.parametrize("values", [np.array([float(TAG)]), np.float32([2**24]), [np.inf], ["1.23457E+16"], [[1]]])
def test_damaged_ids_are_refused(values):
    with pytest.raises(DataError):
        canonical(values)


def test_match_goes_by_label_across_types():
    positions = match(np.array([3.0, 1.0, 3.0]), pd.Index(["1", "x", "3"]), "the kernel")
    assert positions.tolist() == [2, 0, 2] and positions.dtype == np.int32
    assert match(["5", "4.0"], [4, 5], "the kernel").tolist() == [1, 0]


@pytest.mark.parametrize(
    ("values", "labels", "message"),
    [
        ([7], ["007"], "leading zeros"),
        (["ab"], ["AB"], "letter case"),
        ([1.1], ["1.10"], "trailing zeros"),
        ([1], ["F1:1", "F2:1"], r"as in 'F1:1'.*fid:iid"),
        ([1005], ["1,005"], "digit grouping"),
        (range(20), [0], "19 of the 20 ids are not in the kernel: '1', .* and 14 more"),
        ([1], [1, 1.0], "more than once"),
        ([None], [1], "missing"),
    ],
)
def test_match_explains_a_failure(values, labels, message):
    with pytest.raises(DataError, match=message):
        match(values, labels, "the kernel")


def test_unknown_parents():
    assert is_unknown_parent([0, "0", "000", 0.0, "0.0", "", " ", None, np.nan, pd.NA, "NA", "."]).all()
    assert not is_unknown_parent([1, "10", "01", "Nan", -1]).any()
