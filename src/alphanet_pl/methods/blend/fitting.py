"""From a problem to blend's corrected head, with validation data or without."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.blend.coefficients import fit_coefficients
from alphanet_pl.methods.blend.directions import Direction, directions, transferred
from alphanet_pl.methods.blend.statistics import Statistics, training_statistics
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.term import Term
from alphanet_pl.methods.settings import BlendSettings
from alphanet_pl.system.products import inner_products

POOLED = (
    "Blend was fitted on the validation samples, and rare ones count in their classes' means, so "
    "its validation figures are optimistic; its test figures are not."
)
WITHOUT_VALIDATION = (
    "There is no validation data with rare and base classes, so blend fitted nothing: each rare "
    "row moved a quarter of the way to the row that its class mean suggests, with logit "
    "adjustment. What this costs base classes was not measured before choosing it."
)
_DEFAULT_MOVE = 0.25
_DEFAULT_TAU = 0.5
_INTRUSION_QUANTILE = 0.95


def fit_blend(problem: Problem, settings: BlendSettings) -> Fit:
    problem.require_few_and_base("blend")
    statistics, val = training_statistics(problem), problem.val
    if val is None or not problem.splits.has_both_sides(val.labels):
        return _without_validation(problem, statistics, settings.score_scale)

    is_few = problem.splits.masks["few"][val.labels]
    pooled = val.subset(is_few.nonzero()[:, 0]) if settings.pool_val is not False else None
    found = directions(problem, statistics, pooled)
    names = [direction.name for direction in found]
    coefficients, sizes = fit_coefficients(val, problem.splits, statistics, found, settings)
    head = moved(problem, statistics, found, coefficients / sizes)
    return Fit(head, notes=[POOLED] if pooled else [], coefficients=coefficients, terms=names)


def moved(
    problem: Problem,
    statistics: Statistics,
    found: Sequence[Direction],
    coefficients: Float[Tensor, "few directions"],
) -> Head:
    """The input's head, in its own scale, with each rare class moved along the directions.

    A class without training samples has nothing to move toward, and stays.
    """
    few = problem.splits.few
    amounts = statistics.unit * coefficients.T * (problem.counts[few] > 0)
    move = Term.total(zip(found, amounts, strict=True))
    assert move.rows is not None
    bias = move.bias() - move.rows @ statistics.centre
    return problem.head.plus(few, weight=move.rows, bias=bias)


def _without_validation(problem: Problem, statistics: Statistics, score_scale: float) -> Fit:
    few, base, probe = problem.splits.few, problem.splits.base, statistics.base_probe
    metric, own = statistics.metric, statistics.head
    rows = metric.rows(metric.means).contiguous()
    # How base classes' scores follow their discriminants puts those on the head's scale.
    discriminant, actual = (inner_products(probe, each[base]) for each in (rows, own.weight))
    gain = float((discriminant * actual).sum() / discriminant.square().sum().clamp(min=1e-30))
    base_rows, rebuilt, _ = transferred(problem, statistics)
    assert base_rows.rows is not None
    assert rebuilt.rows is not None

    rarity = problem.rarity[few] / (score_scale * statistics.unit)
    suggested = Direction(
        name="toward the suggested row",
        rows=base_rows.rows + gain * (rows[few] - rebuilt.rows) - own.weight[few],
        biases=-gain * metric.means[few].square().sum(dim=1) / 2 - own.bias[few],
    )
    found = [suggested, Direction(name="rarity", biases=rarity)]
    coefficients = torch.tensor([_DEFAULT_MOVE, 1 - _DEFAULT_MOVE]).repeat(len(few), 1)
    head = moved(problem, statistics, found, coefficients)

    def intrusion(candidate: Head) -> float:
        scores = candidate.scores(probe + statistics.centre)
        lead = scores[:, few].amax(dim=1) - scores[:, base].amax(dim=1)
        return float(lead.quantile(_INTRUSION_QUANTILE))

    # Rare classes press on base training samples as hard as under mild logit adjustment.
    mild = problem.head.plus(few, bias=_DEFAULT_TAU * statistics.unit * rarity)
    head = head.plus(few, bias=intrusion(mild) - intrusion(head))
    names = [direction.name for direction in found]
    return Fit(head, notes=[WITHOUT_VALIDATION], coefficients=coefficients, terms=names)
