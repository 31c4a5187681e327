"""Grid search over one setting. The grid grows when the best value lies at its edge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from alphanet_pl.system.errors import Option


@dataclass(frozen=True)
class Grid:
    """The values to try for one setting.

    Attributes:
        name: the setting, or a description of a number that users cannot set.
        values: the values that are always tried. Ties go to the value that was tried first.
        lower: values to add, in outward order, while the smallest value so far is the best.
        upper: the same for the largest value.
        step: how many values are added at a time.
        margin: how close to an edge the best value must be to widen the grid, for noisy scores.
        minimum: the smallest possible value, which is not reported as an edge.
    """

    name: Option | str
    values: Sequence[float]
    lower: Sequence[float] = ()
    upper: Sequence[float] = ()
    step: int = 1
    margin: int = 0
    minimum: float | None = None


@dataclass(frozen=True)
class Choice:
    """The best value and its score, with a note if it lies at the edge of the final grid."""

    value: float
    score: Any
    notes: list[str]


def search_grid(grid: Grid, score: Callable[[list[float]], Sequence[Any]]) -> Choice:
    """Find the value with the highest score.

    `score` is given all values so far, in the order in which they were added, and scores each.

    Example:
        >>> grid = Grid("the power", [0, 1, 2], lower=[-1, -2, -3])
        >>> search_grid(grid, lambda values: [-abs(value + 2) for value in values]).value
        -2
    """
    tried, lower, upper = list(grid.values), list(grid.lower), list(grid.upper)
    while True:
        scores = list(score(tried))
        best = tried[scores.index(max(scores))]
        if lower and best <= sorted(tried)[grid.margin]:
            further = lower
        elif upper and best >= sorted(tried)[-1 - grid.margin]:
            further = upper
        else:
            break
        tried = tried + further[: grid.step]
        del further[: grid.step]
    is_at_edge = best in (min(tried), max(tried)) and best != grid.minimum
    # Where the score is flat up to the edge, nothing suggests that it rises beyond.
    is_rising = len(tried) > 1 and scores.count(max(scores)) == 1
    return Choice(best, max(scores), [edge_note(grid.name, best)] * (is_at_edge and is_rising))


def steps(first: float, last: float, per_unit: int) -> list[float]:
    """List evenly spaced values from `first` to `last`, upward or downward."""
    start, stop = round(first * per_unit), round(last * per_unit)
    sign = 1 if stop >= start else -1
    return [step / per_unit for step in range(start, stop + sign, sign)]


def edge_note(name: Option | str, value: float, fix: Option | None = None) -> str:
    """Return the note for a best value at the edge. `fix` is the option that widens the range."""
    note = f"The best value of {name}, {value:g}, was at the edge of the range that was searched"
    option = fix or (name if isinstance(name, Option) else None)
    return note + (f". Set {option} to go beyond it." if option else ".")
