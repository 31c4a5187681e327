"""Fitting the directions' coefficients to validation data."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.bundle.samples import Samples
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.methods.blend.directions import CONSTANT, OWN_ROW, Direction
from alphanet_pl.methods.blend.scores import Numbers, Scores, validation_scores
from alphanet_pl.methods.blend.statistics import Statistics
from alphanet_pl.methods.linear.rivals import fit_in_rounds
from alphanet_pl.methods.settings import BlendSettings

_ITERATIONS = 100
_FIRST_SHARPNESS = 3.0
# Keeps the sharpness finite when validation data is separable, and positive when it is noise.
_SHARPNESS_PENALTY = 0.5


def fit_coefficients(
    val: Samples,
    splits: Splits,
    statistics: Statistics,
    directions: Sequence[Direction],
    settings: BlendSettings,
) -> tuple[Float[Tensor, "few directions"], Float[Tensor, " directions"]]:
    """The coefficients of the directions at unit size, and the directions' sizes.

    The penalties act as priors: they count for less the more validation samples there are.
    """
    pieces, sizes = validation_scores(val, splits, statistics, directions)
    names = [direction.name for direction in directions]
    free = [names.index(CONSTANT), names.index(OWN_ROW)]

    def prior(numbers: Numbers) -> Tensor:
        penalties = (settings.penalty, settings.class_penalty, _SHARPNESS_PENALTY)
        costs = [p * each.square().sum() for p, each in zip(penalties, numbers, strict=True)]
        return torch.stack(costs).sum() / len(val)

    def table_at(numbers: Numbers) -> tuple[list[Scores], float]:
        generator, loss, table = torch.Generator().manual_seed(0), float(prior(numbers)), []
        for piece in pieces:
            sides = piece.sides(numbers, free)
            loss += float(piece.loss(sides))
            table.append(piece.drawn(sides, generator))
        return table, loss

    def fit(table: list[Scores], start: Numbers) -> tuple[Numbers, float]:
        shared, by_class, log_sharpness = (each.clone().requires_grad_() for each in start)
        numbers, losses = (shared, by_class, log_sharpness), []
        optimizer = torch.optim.LBFGS(
            numbers,
            max_iter=_ITERATIONS,
            history_size=30,
            tolerance_change=1e-6,
            line_search_fn="strong_wolfe",
        )

        def objective() -> Tensor:
            optimizer.zero_grad()
            total = sum((piece.loss(piece.sides(numbers, free)) for piece in table), prior(numbers))
            total.backward()
            losses.append(total.item())
            return total.detach()

        optimizer.step(objective)
        return (shared.detach(), by_class.detach(), log_sharpness.detach()), losses[0] - min(losses)

    start = torch.zeros(len(names)), torch.zeros(2, len(splits.few))
    log_sharpness = torch.tensor(math.log(_FIRST_SHARPNESS))
    (shared, by_class, log_sharpness), _ = fit_in_rounds((*start, log_sharpness), table_at, fit)
    coefficients = shared.repeat(len(splits.few), 1)
    coefficients[:, free] += by_class.T
    return coefficients / log_sharpness.clamp(max=10).exp(), sizes
