"""Seeded simulations: every kind of 95% interval covers the truth at least 90% of the time."""

import numpy as np
import pytest
from scipy import stats

from alphanet_pl.core.task import SINGLE_LABEL
from alphanet_pl.evaluation.intervals import Estimate, line_interval, mean_interval, t_quantile

TINY_CLASSES = {
    "200 + 4": [200, 4],
    "200 + 1": [200, 1],
    "200 + 50": [200, 50],
    "7 x 30 + 3 x 1": [30] * 7 + [1] * 3,
    "5 x 100 + 5 x 2": [100] * 5 + [2] * 5,
    "3 x 30 + 12 x 1": [30] * 3 + [1] * 12,
}


def simulate(sizes, shift, trials=300, copies=1, grouped=True):
    """By objective, the coverage and the width of the interval of what a shift of the rare gains.

    The width is relative to that of an interval that knew the true spread.
    """
    generator = np.random.default_rng(0)
    labels, is_rare = np.repeat(np.arange(len(sizes)), sizes), np.array(sizes) < max(sizes)
    scores = generator.normal(size=(trials, len(labels), len(sizes))) - is_rare
    scores += 2.2 * np.eye(len(sizes))[labels]
    rows = np.repeat(np.arange(len(labels)), copies)
    before, after = (
        scores.argmax(axis=2)[:, rows],
        (scores + shift * is_rare).argmax(axis=2)[:, rows],
    )
    groups = rows if copies > 1 and grouped else None
    found = {}
    for objective in SINGLE_LABEL.objectives:
        gains = [
            Estimate.of(new, labels[rows], objective, groups)
            - Estimate.of(old, labels[rows], objective, groups)
            for new, old in zip(after, before, strict=True)
        ]
        values, low, high = np.array([(gain.value, *gain.interval) for gain in gains]).T
        covered = (low <= values.mean()) & (values.mean() <= high)
        found[objective] = covered.mean(), (high - low).mean() / (2 * 1.96 * values.std())
    return found


@pytest.mark.parametrize("shift", [0.3, 1.0])
@pytest.mark.parametrize("sizes", TINY_CLASSES.values(), ids=TINY_CLASSES)
def test_differences_are_covered_with_tiny_classes(sizes, shift):
    for objective, (coverage, _) in simulate(sizes, shift).items():
        assert coverage >= 0.9, objective


def test_intervals_on_ordinary_data_are_no_wider_than_chance():
    for objective, (coverage, width) in simulate([80] * 5 + [50] * 5, 1.0).items():
        assert coverage >= 0.9, objective
        assert width < 1.15, objective


def test_the_rows_of_a_group_count_once():
    sizes = [60, 40, 10, 2]
    for objective, (coverage, _) in simulate(sizes, 1.0, 150, copies=6).items():
        assert coverage >= 0.9, objective
    as_independent = simulate(sizes, 1.0, 150, copies=6, grouped=False)
    assert all(coverage < 0.85 for coverage, _ in as_independent.values())


@pytest.mark.parametrize("seeds", [2, 3, 10])
def test_a_mean_over_few_seeds_is_covered(seeds):
    low, high = mean_interval(np.random.default_rng(0).normal(size=(seeds, 4000)))
    assert ((low <= 0) & (high >= 0)).mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("points", [3, 6, 40])
def test_a_line_through_unequally_noisy_points_is_covered(points):
    generator, grid, covered = np.random.default_rng(0), np.array([0.2, 0.5, 0.8]), []
    for x in generator.random((400, points)):
        y = generator.normal(3 * x, 0.2 + x)
        line, (low, high) = line_interval(x, y, grid)
        covered.append((low <= 3 * grid) & (3 * grid <= high))
    assert line == pytest.approx(np.polyval(np.polyfit(x, y, 1), grid))
    assert 0.9 <= np.mean(covered, axis=0).min() < 0.99


def test_students_quantile_equals_scipys():
    for degrees in (1, 2, 5, 40, 10**6):
        assert t_quantile(degrees) == pytest.approx(stats.t.ppf(0.975, degrees), rel=1e-5)
