"""Balanced-softmax regressions (Ren et al. 2020) for the stages of a pool."""

from dataclasses import dataclass

import torch

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.linear.design import Design, class_cap
from alphanet_pl.methods.linear.discriminant import unit_rows, without_bias
from alphanet_pl.methods.linear.pool import Pool, Stage
from alphanet_pl.methods.linear.solver import FLOOR, Regression, passes_for

_MOST_ROWS = 12_000
# In multiplications: for the scores of all rows once, and for all passes of a small input.
_PASS_WORK = 2e10
_SMALL_WORK = 2e9
_START_LENGTH = 12.0
# A warm start follows the change in the class means, which would otherwise take passes.
_FOLLOWING = 8.0


def refit_cap(pool: Pool) -> int:
    head = pool.problem.head
    rows = min(_MOST_ROWS, int(_PASS_WORK / (head.classes * head.width)))
    return class_cap(pool.samples.labels.bincount(), head.width, rows)


@dataclass(frozen=True, eq=False)
class Refit:
    """Rows are drawn toward the discriminant's, at the length `pull`, and not toward zero."""

    head: Head
    toward: torch.Tensor

    @classmethod
    def of(
        cls,
        pool: Pool,
        stage: Stage,
        cap: int,
        penalty: float,
        pull: float = 0.0,
        start: "Refit | None" = None,
    ) -> "Refit":
        """`start` must have seen no sample that this stage lacks: few passes forget nothing."""
        design = Design.of(stage.samples, pool.space, stage.means, cap)
        toward, counts = unit_rows(stage.means, pool.spectrum), design.counts
        if start is None:
            head = without_bias(_START_LENGTH * toward)
        else:
            moved = start.head.weight + _FOLLOWING * (toward - start.toward)
            head = Head(moved, start.head.bias)
        regression = Regression(
            design,
            pool.spectrum,
            penalty,
            weights=torch.ones(len(counts)),
            offsets=counts.log().clamp(min=FLOOR),
            anchor=pull * toward if pull else None,
            device=pool.problem.resources.device,
        )
        passes = passes_for(design, 7 if start is None else 4, _SMALL_WORK)
        return cls(regression.solve(head, passes), toward)
