"""Fitting the terms' coefficients to held-out scores.

A class's coefficient for a term is a + b × its rarity, so there are two numbers a term.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.methods.linear.rivals import draw_rivals, fit_in_rounds
from alphanet_pl.methods.linear.solver import FLOOR
from alphanet_pl.system.products import inner_products

_NEWTON_STEPS = 25


@dataclass(frozen=True, eq=False)
class Piece:
    """Held-out samples of one fold, with each term's scores at unit size."""

    fold: int
    labels: Int[Tensor, " n"]
    scores: Sequence[Float[Tensor, "n classes"]]
    offsets: Float[Tensor, " classes"]


@dataclass(frozen=True, eq=False)
class RivalTable:
    """Rival 0 is the sample's own class, and values are differences from it."""

    values: Float[Tensor, "n rivals numbers"]
    offsets: Float[Tensor, "n rivals"]
    fold: Int[Tensor, " n"]

    def without(self, fold: int) -> "RivalTable":
        kept = self.fold != fold
        return RivalTable(self.values[kept], self.offsets[kept], self.fold[kept])

    def loss(self, numbers: Float[Tensor, " numbers"]) -> float:
        return float((self.values @ numbers + self.offsets).logsumexp(dim=1).double().sum())


@dataclass(frozen=True, eq=False)
class Mixing:
    """`penalty` draws the numbers toward `usual`, and counts for less with more samples."""

    pieces: Sequence[Piece]
    rarity: Float[Tensor, " classes"]
    usual: Float[Tensor, "terms 2"]
    penalty: float

    def fit(self, folds: int) -> list[Float[Tensor, "terms 2"]]:
        """The numbers without each fold in turn, and last those from all samples."""
        if not self.pieces:
            return [self.usual] * (folds + 1)
        numbers, table = fit_in_rounds(self.usual.flatten(), self._table_at, self._newton)
        by_fold = [self._newton(table.without(fold), numbers)[0] for fold in range(folds)]
        return [each.view(-1, 2) for each in (*by_fold, numbers)]

    def _table_at(self, numbers: Tensor) -> tuple[RivalTable, float]:
        coefficients = by_class(numbers.view(-1, 2), self.rarity)
        generator, loss = torch.Generator().manual_seed(0), self._prior(numbers)
        values, offsets, folds = [], [], []
        for piece in self.pieces:
            scores = piece.offsets.repeat(len(piece.labels), 1)
            for term, amounts in zip(piece.scores, coefficients, strict=True):
                scores.addcmul_(term, amounts)
            loss -= float(scores.log_softmax(dim=1).gather(1, piece.labels[:, None]).double().sum())
            rivals, log_weights = draw_rivals(scores, piece.labels, generator)
            terms = torch.stack([term.gather(1, rivals) for term in piece.scores], dim=2)
            both = torch.stack([terms, terms * self.rarity[rivals, None]], dim=3).flatten(2)
            values.append(both - both[:, :1])
            offsets.append(log_weights + piece.offsets[rivals] - piece.offsets[piece.labels, None])
            folds.append(torch.full_like(piece.labels, piece.fold))
        table = RivalTable(torch.cat(values), torch.cat(offsets), torch.cat(folds))
        return table, loss / len(table.fold)

    def _prior(self, numbers: Tensor) -> float:
        return self.penalty * float((numbers - self.usual.flatten()).square().sum())

    def _newton(self, table: RivalTable, numbers: Tensor) -> tuple[Tensor, float]:
        first = loss = table.loss(numbers) + self._prior(numbers)
        for _ in range(_NEWTON_STEPS):
            logs = (table.values @ numbers + table.offsets).log_softmax(dim=1)
            chances = logs.clamp_(min=FLOOR).exp_()
            means = (chances[:, None] @ table.values)[:, 0]
            spread = (table.values - means[:, None]).mul_(chances.sqrt_()[..., None]).flatten(0, 1)
            hessian = inner_products(spread.T, spread.T).double()
            hessian.diagonal().mul_(1 + 1e-5).add_(2 * self.penalty)
            gradient = means.sum(dim=0) + 2 * self.penalty * (numbers - self.usual.flatten())
            step = torch.linalg.solve(hessian, gradient.double()).float()
            if not float(step @ gradient) > 0.01:
                break
            for _halving in range(20):
                if (tried := table.loss(numbers - step) + self._prior(numbers - step)) < loss:
                    numbers, loss = numbers - step, tried
                    break
                step /= 2
        return numbers, (first - loss) / max(len(table.fold), 1)


def by_class(
    numbers: Float[Tensor, "terms 2"], rarity: Float[Tensor, " classes"]
) -> Float[Tensor, "terms classes"]:
    return numbers[:, :1] + numbers[:, 1:] * rarity
