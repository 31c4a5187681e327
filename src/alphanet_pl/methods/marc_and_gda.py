"""Two published corrections that keep the input head: MARC and GDA.

Both are fitted on training and validation samples, and cross-fitted like stack. Their settings
and a class prior are chosen on out-of-fold scores.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import subsample_rows
from alphanet_pl.core.samples import Samples
from alphanet_pl.methods.built_in import GdaSettings, MarcSettings
from alphanet_pl.methods.interface import Budgets, Fit, Problem
from alphanet_pl.methods.linear.cross_fitting import CrossFitData, FoldTrainingSet
from alphanet_pl.methods.selection.grid_search import Choice, Grid, search_grid
from alphanet_pl.methods.selection.prior import (
    centred_log_counts,
    search_prior,
    tune_prior_and_temperature,
)
from alphanet_pl.methods.selection.tuning import default_note, why_not_tunable
from alphanet_pl.system.errors import Option

# Each grid starts from the value that is used without validation data.
_ALPHAS = Grid(Option("method.alpha"), [1.0], (0.5, 0.25, 0.1, 0.0), (2, 4, 8, 16), minimum=0)
_SHRINKAGES = Grid(Option("method.shrinkage"), [0.4], (0.1, 0.02, 0.004, 0.001), (0.8, 0.95, 1.0))
_STEPS = Grid(Option("method.steps"), (50, 5, 15, 150), lower=(2, 1), minimum=1)
_BATCH_SIZE, _LEARNING_RATE = 256, 0.02
# MARC weights a class's samples by count to this power.
_WEIGHT_POWER = -1.2


def fit_gda(problem: Problem, settings: GdaSettings) -> Fit:
    """Add α times a Gaussian discriminant's scores to the head's (Wang et al. 2024)."""
    data, untunable = CrossFitData(problem), why_not_tunable(problem)
    sets = list(data.training_sets())

    def heads(alpha: float, shrinkage: float) -> list[Head]:
        return [_gda_head(data, each, alpha, shrinkage, settings.score_scale) for each in sets]

    @cache
    def score(alpha: float, shrinkage: float) -> float:
        return _out_of_fold_score(data, heads(alpha, shrinkage))

    first = settings.shrinkage or _SHRINKAGES.values[0]
    alpha = _choose(_ALPHAS, settings.alpha, untunable, lambda value: score(value, first))
    shrinkage = _choose(_SHRINKAGES, settings.shrinkage, untunable, partial(score, alpha.value))
    return _finish(data, heads(alpha.value, shrinkage.value), alpha=alpha, shrinkage=shrinkage)


def _gda_head(
    data: CrossFitData, training: FoldTrainingSet, alpha: float, shrinkage: float, scale: float
) -> Head:
    """Mix the logit-adjusted input head with a discriminant whose scores have the same spread."""
    problem, covariance = data.problem, data.covariance
    bias = scale * problem.head.bias - centred_log_counts(problem)
    own = Head(scale * problem.head.weight, bias)
    ridge = shrinkage * (covariance.mean_variance or 1.0)
    rows = covariance.solve(training.means, 1 - shrinkage, ridge)
    added = data.scaler.inverse_transform_head(Head(rows, -(rows * training.means).sum(dim=1) / 2))
    features = problem.train.features.rows(subsample_rows(len(problem.train), 256))
    own_spread, added_spread = (float(h.scores(features).std(dim=1).mean()) for h in (own, added))
    gain, share = own_spread / (added_spread or 1.0), training.present * alpha / (1 + alpha)
    return Head(
        own.weight.lerp(gain * added.weight, share[:, None]),
        own.bias.lerp(gain * added.bias, share),
    )


def fit_marc(problem: Problem, settings: MarcSettings) -> Fit:
    """Learn a z + b ‖w‖ for each class's score z and weight row w (Wang et al. 2022).

    The input head has already seen the training samples, so fitting on the validation samples
    alone is a candidate too.
    """
    data, untunable = CrossFitData(problem), why_not_tunable(problem)
    stops = [settings.steps] if settings.steps else [*_STEPS.values, *_STEPS.lower]
    scale = settings.score_scale
    head = Head(scale * problem.head.weight, scale * problem.head.bias)
    sources = [[training.samples for training in data.training_sets()]]
    if not untunable and data.fold.any():
        size = len(problem.train)
        sources.append([each.subset(torch.arange(size, len(each))) for each in sources[0]])
    # These do not depend on the objective or the budgets, so jobs of a sweep can share them.
    version = problem.train.digest, problem.val and problem.val.digest, head.digest, problem.seed
    trained = problem.resources.cache.shared(
        "marc",
        lambda: [[_train_marc(problem, head, s, stops) for s in sets] for sets in sources],
        (version, settings, len(sources)),
    )

    def heads(source: int, step: float) -> list[Head]:
        numbers = (snapshots[step] for snapshots in trained[source])
        return [Head(head.weight * a[:, None], head.bias * a + offsets) for a, offsets in numbers]

    @cache
    def score(source: int, step: float) -> float:
        return _out_of_fold_score(data, heads(source, step))

    choices = [
        _choose(_STEPS, settings.steps, untunable, partial(score, source))
        for source in range(len(sources))
    ]
    best = int(len(sources) > 1 and score(1, choices[1].value) > score(0, choices[0].value))
    fit = _finish(data, heads(best, choices[best].value), steps=choices[best])
    return replace(fit, chosen=fit.chosen | {"val_only": best})


def _train_marc(
    problem: Problem, head: Head, samples: Samples, stops: Sequence[float]
) -> dict[float, Float[Tensor, "2 classes"]]:
    """Train with Adam, and return each class's factor and offset after each step in `stops`."""
    device, n_steps = problem.resources.device, int(max(stops))
    weights = samples.class_counts(head.classes).double()[samples.labels] ** _WEIGHT_POWER
    generator = torch.Generator().manual_seed(problem.seed)
    draws = weights.multinomial(n_steps * _BATCH_SIZE, replacement=True, generator=generator)
    head = head.to(device)

    def scores_of(rows: Tensor) -> Tensor:
        return torch.cat([scores for _, scores in head.score_batches(samples.subset(rows), device)])

    distinct, indices = draws.unique(return_inverse=True)
    fits_in_memory = 4 * len(distinct) * head.classes <= problem.resources.score_bytes
    kept = scores_of(distinct) if fits_in_memory else None
    norms = head.weight.norm(dim=1)
    a, b = torch.ones_like(norms).requires_grad_(), torch.zeros_like(norms).requires_grad_()
    optimizer, snapshots = torch.optim.Adam([a, b], lr=_LEARNING_RATE), dict[float, Tensor]()
    for step, batch in enumerate(indices.split(_BATCH_SIZE), 1):
        rows = distinct[batch]
        scores = scores_of(rows) if kept is None else kept[batch]
        optimizer.zero_grad()
        calibrated = (b * norms).addcmul(scores, a)
        functional.cross_entropy(calibrated, samples.labels[rows].to(device)).backward()
        optimizer.step()
        if step in stops:
            snapshots[step] = torch.stack([a, b * norms]).detach().cpu()
    return snapshots


def _choose(
    grid: Grid, given: float | None, untunable: str | None, score: Callable[[float], float]
) -> Choice:
    """Return the user's value, or the default if nothing can be tuned, or else the best value."""
    if given is not None:
        return Choice(given, None, [])
    if untunable:
        return Choice(grid.values[0], None, [default_note(untunable, grid.name, grid.values[0])])
    return search_grid(grid, lambda values: [score(value) for value in values])


def _out_of_fold_score(data: CrossFitData, heads: Sequence[Head]) -> float:
    """Return the objective that the fold heads reach with their best class prior."""
    problem, held_out = replace(data.problem, budgets=Budgets()), CrossFit(heads[:-1], data.fold)
    assert problem.val is not None
    _, objective = search_prior(problem, problem.val, held_out, has_equal_priors=False).score
    return float(objective)


def _finish(data: CrossFitData, heads: Sequence[Head], **choices: Choice) -> Fit:
    """Tune the prior and the temperature of the chosen heads, and record the choices."""
    problem, held_out = data.problem, CrossFit(heads[:-1], data.fold) if heads[:-1] else None
    fit = tune_prior_and_temperature(
        problem, heads[-1], held_out, is_tuned=not why_not_tunable(problem), has_equal_priors=False
    )
    chosen = {name: choice.value for name, choice in choices.items()}
    notes = [note for choice in choices.values() for note in choice.notes]
    return replace(fit, chosen=chosen | fit.chosen, notes=[*notes, *fit.notes])
