"""Comparing methods across data sets by their ranks.

The Friedman test asks whether the methods differ at all (Demšar 2006). Wilcoxon signed-rank tests
with Holm's correction then ask which pairs do (Benavoli, Corani and Mangili 2016).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import listed

ALPHA = 0.05
# With five data sets, a two-sided signed-rank test cannot give a p-value below 2 / 2⁵ = 0.0625.
MIN_DATA_SETS = 6
# Up to this many data sets, SciPy tries every assignment of signs.
_MAX_ENUMERATED = 13


@dataclass(frozen=True, eq=False)
class Ranks:
    """Average ranks and significance tests.

    Attributes:
        scores: data sets × methods, with no value missing. Higher is better.
        left_out: the data sets or methods that were dropped because results were missing.
    """

    scores: pd.DataFrame
    left_out: list[str]

    @classmethod
    def of(cls, scores: pd.DataFrame) -> "Ranks":
        """Rank scores. Incomplete data sets or methods are dropped, whichever loses less."""
        usable = scores.dropna(how="all")
        complete = max(
            (usable.dropna(axis=0), usable.dropna(axis=1)),
            key=lambda frame: len(frame) * (len(frame.columns) - 1),
        )
        dropped = (
            scores.index.difference(complete.index),
            scores.columns.difference(complete.columns),
        )
        return cls(complete, [name for names in dropped for name in names])

    @cached_property
    def average(self) -> "pd.Series[float]":
        """Each method's average rank, best first. Rank 1 is the best, and ties share a rank."""
        if min(self.scores.shape) == 0 or len(self.scores.columns) < 2:
            return pd.Series(dtype=float)
        return self.scores.rank(axis=1, ascending=False).mean().sort_values(kind="stable")

    @property
    def is_tested(self) -> bool:
        """Whether there are enough data sets for the tests."""
        return len(self.scores) >= MIN_DATA_SETS and len(self.average) > 1

    @cached_property
    def friedman(self) -> tuple[float, float] | None:
        """The Friedman test's statistic and p-value. It needs at least three methods."""
        if not self.is_tested or len(self.average) < 3:
            return None
        if (self.scores.nunique(axis=1) == 1).all():
            return 0.0, 1.0
        from scipy.stats import friedmanchisquare

        result = friedmanchisquare(*self.scores.to_numpy().T)
        return float(result.statistic), float(result.pvalue)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """The test of each pair of methods, with the better-ranked method first."""
        rows = []
        for method, other in combinations(self.average.index if self.is_tested else (), 2):
            difference = (self.scores[method] - self.scores[other]).to_numpy()
            p_value = _signed_rank_test(difference)
            rows.append((method, other, (difference > 0).sum(), (difference < 0).sum(), p_value))
        pairs = pd.DataFrame(rows, columns=["method", "other", "wins", "losses", "p"])
        pairs["p_holm"] = holm(pairs["p"].to_numpy(dtype=float))
        methods_differ = self.friedman is None or self.friedman[1] < ALPHA
        pairs["significant"] = (pairs["p_holm"] < ALPHA) & methods_differ
        return pairs

    def find_cliques(self) -> list[list[str]]:
        """Find the longest stretches of consecutive ranks in which no pair differs."""
        if not self.is_tested:
            return []
        significant = self.pairs[self.pairs["significant"]]
        differing = set(zip(significant["method"], significant["other"], strict=True))
        methods, cliques, end = list(self.average.index), [], 0
        for start in range(len(methods)):
            last = start
            while last + 1 < len(methods) and differing.isdisjoint(
                combinations(methods[start : last + 2], 2)
            ):
                last += 1
            if last > max(start, end):
                cliques.append(methods[start : last + 1])
                end = last
        return cliques

    def describe(self) -> str:
        """Summarise the ranks and the tests in a few sentences."""
        if self.average.empty:
            return "The methods cannot be ranked, because no data set has test results for them."
        count, best = len(self.scores), self.average[self.average == self.average.iloc[0]]
        sentences = [
            f"Best average rank over {count} data set{'s' * (count > 1)}: "
            f"{' and '.join(best.index)} ({best.iloc[0]:.2f})."
        ]
        if self.left_out:
            names = listed(self.left_out, 20)
            sentences.append(f"The ranks leave out {names}, for which some results are missing.")
        return " ".join([*sentences, *self._describe_tests()])

    def _describe_tests(self) -> list[str]:
        count = len(self.scores)
        if not self.is_tested:
            return [
                f"There are too few data sets for a significance test: it needs at least "
                f"{MIN_DATA_SETS}."
            ]
        sentences = []
        if self.friedman:
            statistic, p_value = self.friedman
            sentences.append(f"Friedman test: χ² = {statistic:.2f}, p = {p_value:.2g}.")
            if p_value >= ALPHA:
                return [*sentences, f"The methods do not differ significantly at {ALPHA}."]
        needed = math.floor(math.log2(len(self.pairs) / ALPHA)) + 2
        if count < needed:
            return [
                *sentences,
                f"There are too few data sets to tell any pair of methods apart: with Holm's "
                f"correction for {len(self.pairs)} pairs, that needs at least {needed}.",
            ]
        best, pairs = self.average.index[0], self.pairs
        own = pairs[pairs["method"] == best]
        beaten = own["other"][own["significant"]]
        outcome = (
            "every other method"
            if len(beaten) == len(own)
            else listed(beaten, 20) or "no other method"
        )
        return [
            *sentences,
            f"By Wilcoxon signed-rank tests with Holm's correction, {best} differs significantly "
            f"(p < {ALPHA}) from {outcome}.",
        ]


def _signed_rank_test(differences: Array) -> float:
    """Return the two-sided p-value of `scipy.stats.wilcoxon`."""
    from scipy import stats

    if not differences.any():
        return 1.0
    if len(differences) > _MAX_ENUMERATED:
        return float(stats.wilcoxon(differences).pvalue)
    # If there are ties, `wilcoxon` runs this very test, but ranks each permutation again and takes
    # seconds for one pair.
    ranks = stats.rankdata(np.abs(differences)) - (differences == 0).sum()
    signed = np.sign(differences) * ranks
    return float(
        stats.permutation_test(
            (signed,), np.sum, permutation_type="samples", vectorized=True
        ).pvalue
    )


def holm(p_values: Array) -> Array:
    """Adjust p-values for multiple tests by Holm's step-down method, which SciPy does not have."""
    order = np.argsort(p_values)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
