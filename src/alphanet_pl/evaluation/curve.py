"""The rare/base curve: rare and base accuracy as one constant is added to all rare biases."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.evaluation.ranking import Ranking
from alphanet_pl.system.buffers import Array

COSTS = (1.0, 2.0, 5.0)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Margins:
    """Each sample's best base score minus its best rare score.

    A sample is predicted as rare once the shift exceeds its margin. It is `winnable` if its class
    is the best of its own side, rare or base, so that some shift gets it right.
    """

    margin: Array
    is_few: Array
    winnable: Array

    @classmethod
    def from_ranking(cls, ranking: Ranking, splits: ClassGroups) -> "Margins":
        """Take the margins from a head's top classes."""
        is_few = splits.masks["few"][ranking.labels]
        best = ranking.few.classes[:, 0].where(is_few, ranking.base.classes[:, 0])
        margin = ranking.base.scores[:, 0].double() - ranking.few.scores[:, 0].double()
        return cls(margin.numpy(), is_few.numpy(), (best == ranking.labels).numpy())

    @cached_property
    def _steps(self) -> tuple[Array, Array, Array]:
        """The winnable rows sorted by margin, the distinct margins, and the rows below each."""
        rows = np.flatnonzero(self.winnable)
        rows = rows[np.argsort(self.margin[rows], kind="stable")]
        edges, starts = np.unique(self.margin[rows], return_index=True)
        return rows, edges, np.append(starts, len(rows))

    def curve(self, weights: Array | None = None) -> "Curve":
        """Trace the curve. `weights` counts each sample that many times."""
        weights = np.ones(len(self.margin), dtype=np.int64) if weights is None else weights
        rows, edges, below = self._steps
        few, base = (
            np.append(0, np.cumsum(weights[rows] * side[rows]))
            for side in (self.is_few, ~self.is_few)
        )
        totals = float(weights[self.is_few].sum()), float(weights[~self.is_few].sum())
        return Curve(edges, few[below], base[-1] - base[below], *totals)


@dataclass(frozen=True)
class Curve:
    """Rare and base accuracy at every shift: a point between each two margins, and at both ends."""

    edges: Array
    few_right: Array
    base_right: Array
    few_total: float
    base_total: float

    @property
    def few(self) -> Array:
        """The rare classes' accuracy at each point, in percent."""
        return 100 * self.few_right / np.maximum(self.few_total, _ROUNDING)

    @property
    def base(self) -> Array:
        """The base classes' accuracy at each point, in percent."""
        return 100 * self.base_right / np.maximum(self.base_total, _ROUNDING)

    @cached_property
    def bounds(self) -> Array:
        """The shifts between which each point holds: point i from bound i to bound i + 1."""
        edges = self.edges if len(self.edges) else np.zeros(1)
        room = 0.02 * max(float(np.abs(edges).max()), _ROUNDING)
        return np.concatenate([[min(edges[0], 0) - room], self.edges, [max(edges[-1], 0) + room]])

    @property
    def shifts(self) -> Array:
        """A shift that reaches each point."""
        return (self.bounds[:-1] + self.bounds[1:]) / 2

    def few_at(self, base_accuracy: float) -> float | None:
        """Return the best rare accuracy at this base accuracy or more, or None if out of reach."""
        allowed = self.base >= base_accuracy - _ROUNDING
        return float(self.few[allowed].max()) if allowed.any() else None

    def rare_score(self, baseline_base_accuracy: float) -> float | None:
        """Average the best rare accuracies at `COSTS` points below the baseline's base accuracy.

        The result is None if any of them is out of reach, because a 0 would make the score jump.
        """
        at_costs = [self.few_at(baseline_base_accuracy - cost) for cost in COSTS]
        reached = [few for few in at_costs if few is not None]
        return float(np.mean(reached)) if len(reached) == len(COSTS) else None

    def corners(self) -> Array:
        """Return the indices of the points that no other point beats on both accuracies."""
        before_a_loss = np.flatnonzero(np.diff(self.base_right, append=-1) < 0)
        return before_a_loss[np.diff(self.few_right[before_a_loss], prepend=-1) > 0]
