"""Tukey's and Dunnett's distributions, against scipy, published tables and exact cases."""

import numpy as np
import pytest
from scipy import stats

from vcjax.inference import largest_t


@pytest.mark.parametrize("means", [3, 20, 500])
def test_the_studentized_range(means):
    t, df = (grid.ravel() for grid in np.meshgrid([0.3, 2.5, 4, 5.5], [1.5, 7.3, 60, 2000]))
    expected = stats.studentized_range.sf(t * np.sqrt(2), means, df)
    np.testing.assert_allclose(largest_t.all_pairs(means).probability(t, df), expected, rtol=1e-5, atol=1e-10)


def test_two_means_give_t_far_into_the_tail():
    t, df = (grid.ravel() for grid in np.meshgrid([0, 1, 8, 30], [0.7, 3, 40, 1e4, np.inf]))
    np.testing.assert_allclose(largest_t.all_pairs(2).probability(t, df), 2 * stats.t.sf(t, df), rtol=1e-4)


def test_quantiles_for_many_df_invert_the_probability():
    family, df = largest_t.all_pairs(50), np.r_[np.geomspace(2, 5000, 60), np.inf, np.nan]
    np.testing.assert_allclose(family.probability(family.quantile(0.95, df), df), [0.05] * 61 + [np.nan], rtol=1e-5)


@pytest.mark.parametrize(("treatments", "df", "tabled"), [(2, 10, 2.57), (5, 20, 2.73), (9, np.inf, 2.69)])
def test_dunnetts_table_of_1964(treatments, df, tabled):
    family = largest_t.against_control((np.eye(treatments) + 1) / 2)
    assert family.quantile(0.95, np.array([df])) == pytest.approx(tabled, abs=0.006)


def test_unbalanced_groups_against_the_multivariate_t():
    loadings = np.array([0.3, 0.6, 0.95])
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    within = stats.multivariate_t(shape=correlation, df=9).cdf(
        [2] * 3, lower_limit=[-2] * 3, random_state=0, maxpts=30_000
    )
    found = largest_t.against_control(correlation).probability(np.array([2.0]), np.array([9.0]))
    assert found == pytest.approx(1 - within, abs=1e-4)
