"""Fitting the directions' coefficients to validation data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.bundle.samples import Samples
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.methods.blend.directions import CONSTANT, OWN_ROW, Direction
from alphanet_pl.methods.blend.statistics import Statistics

# A sample's loss counts this many rare and this many base classes, those that score highest.
RIVALS = 48
_ITERATIONS = 100
# Keeps the sharpness finite when validation data is separable, and positive when it is noise.
_SHARPNESS_PENALTY = 0.5


@dataclass(frozen=True)
class ScoreTable:
    """Validation scores. For a rare sample, rival 0 is its own class."""

    rivals: Int[Tensor, "n rivals"]
    terms: Float[Tensor, "n rivals directions"]
    sizes: Float[Tensor, " directions"]
    rare_scores: Float[Tensor, "n rivals"]
    base_scores: Float[Tensor, "n base_rivals"]
    label_scores: Float[Tensor, " n"]
    is_few: Bool[Tensor, " n"]
    weights: Float[Tensor, " n"]


def score_table(
    val: Samples, splits: Splits, statistics: Statistics, directions: Sequence[Direction]
) -> ScoreTable:
    few, base = splits.few, splits.base
    is_few = splits.masks["few"][val.labels]
    rivals = torch.empty(len(val), min(RIVALS, len(few)), dtype=torch.long)
    terms = torch.empty(*rivals.shape, len(directions))
    rare_scores, label_scores = torch.empty(rivals.shape), torch.empty(len(val))
    base_scores = torch.empty(len(val), min(RIVALS, len(base)))
    for span, chunk in val.features.chunks(len(few) * len(directions) // 4):
        centred, labels = chunk - statistics.centre, val.labels[span]
        scores = statistics.head.scores(centred)
        own = scores[:, few]
        rivals[span] = (
            own.masked_fill(few == labels[:, None], torch.inf).topk(rivals.shape[1]).indices
        )
        for index, direction in enumerate(directions):
            terms[span, :, index] = direction.scores(centred).gather(1, rivals[span])
        rare_scores[span] = own.gather(1, rivals[span])
        base_scores[span] = scores[:, base].topk(base_scores.shape[1]).values
        label_scores[span] = scores.gather(1, labels[:, None])[:, 0]
    for index, direction in enumerate(directions):
        if direction.left_out is not None:
            terms[is_few, 0, index] = direction.left_out
    sizes = terms.square().mean(dim=(0, 1)).sqrt()
    sizes = sizes.where(sizes > 1e-5, torch.inf)
    weights = 1 / val.labels.bincount()[val.labels]
    return ScoreTable(
        rivals, terms.div_(sizes), sizes, rare_scores, base_scores, label_scores, is_few,
        weights / weights.sum(),
    )  # fmt: skip


def cross_entropy(
    table: ScoreTable, rare: Float[Tensor, "n rivals"], sharpness: Float[Tensor, ""]
) -> Float[Tensor, " n"]:
    base = (sharpness * table.base_scores).logsumexp(dim=1)
    own = torch.where(table.is_few, rare[:, 0], sharpness * table.label_scores)
    return torch.logaddexp(rare.logsumexp(dim=1), base) - own


def fit_coefficients(
    table: ScoreTable,
    names: Sequence[str],
    few: int,
    penalty: float,
    class_penalty: float,
    loss: Callable[[ScoreTable, Tensor, Tensor], Tensor] = cross_entropy,
) -> Float[Tensor, "few directions"]:
    """Shared coefficients, with a bias and an own-row gain for each class shrunk toward them.

    The penalties act as priors: they count for less the more validation samples there are.
    """
    shared = torch.zeros(len(names), requires_grad=True)
    by_class = torch.zeros(2, few, requires_grad=True)
    log_sharpness = torch.zeros((), requires_grad=True)
    free = [names.index(CONSTANT), names.index(OWN_ROW)]
    free_terms = table.terms[:, :, free].permute(2, 0, 1).contiguous()
    flat_rivals, samples = table.rivals.flatten(), len(table.weights)
    optimizer = torch.optim.LBFGS(
        [shared, by_class, log_sharpness],
        max_iter=_ITERATIONS,
        tolerance_change=1e-7,
        line_search_fn="strong_wolfe",
    )

    def objective() -> Tensor:
        optimizer.zero_grad()
        sharpness = log_sharpness.clamp(max=10).exp()
        rare = sharpness * table.rare_scores + table.terms @ shared
        for coefficients, term in zip(by_class, free_terms, strict=True):
            rare = rare + coefficients.index_select(0, flat_rivals).view_as(term) * term
        prior = (
            penalty * shared.square().sum()
            + class_penalty * by_class.square().sum()
            + _SHARPNESS_PENALTY * log_sharpness.square()
        )
        total = loss(table, rare, sharpness) @ table.weights + prior / samples
        total.backward()
        return total.detach()

    optimizer.step(objective)
    coefficients = shared.detach().repeat(few, 1)
    coefficients[:, free] += by_class.detach().T
    return coefficients / log_sharpness.detach().exp()
