"""Blend moves each rare class's weights along ten directions, with shared coefficients."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import BalancedDraw, Samples, ranks_in_class
from alphanet_pl.methods.built_in import BlendSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.feature_statistics import within_class_covariance
from alphanet_pl.methods.linear.sampled_softmax import fit_with_resampling, sample_negative_classes
from alphanet_pl.methods.linear.solver import class_cap
from alphanet_pl.methods.linear.terms import Term
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, Option
from alphanet_pl.system.products import inner_products

SHRINKAGE = 0.1
MAX_WIDTH = 16_384
_BASE_ROWS = 4_000
CONSTANT = "constant"
OWN_ROW = "own row"
_MAX_ROWS, _MAX_SCORES = 10_000, 2**24
# Shared coefficients, a bias and an own-row gain for each class, and the log of the scale.
Parameters = tuple[Tensor, Tensor, Tensor]
_ITERATIONS = 100
_FIRST_SCALE = 3.0
# Keeps the scale finite when validation data is separable, and positive when it is noise.
_SCALE_PENALTY = 0.5
POOLED = (
    "Blend was fitted on the validation samples, and rare ones count in their classes' means, so "
    "its validation metrics are optimistic; its test metrics are not."
)
WITHOUT_VALIDATION = (
    "There is no validation data with rare and base classes, so blend used a fixed step: each "
    "rare class's weights moved a quarter of the way to those that its mean feature suggests, with "
    "logit adjustment. The cost to base classes could not be measured beforehand."
)
_DEFAULT_MOVE = 0.25
_DEFAULT_TAU = 0.5
_INTRUSION_QUANTILE = 0.95


def fit_blend(problem: Problem, settings: BlendSettings) -> Fit:
    """Move the rare classes' rows, by coefficients that are fitted to validation data."""
    problem.require_few_and_base("blend")
    statistics, val = training_statistics(problem), problem.val
    if val is None or not problem.splits.has_both_sides(val.labels):
        return _without_validation(problem, statistics, settings.score_scale)

    is_few = problem.splits.masks["few"][val.labels]
    pooled = val.subset(is_few.nonzero()[:, 0]) if settings.pool_val is not False else None
    found = directions(problem, statistics, pooled)
    names = [direction.name for direction in found]
    coefficients, sizes = fit_coefficients(val, problem.splits, statistics, found, settings)
    head = move_rare_rows(problem, statistics, found, coefficients / sizes)
    return Fit(head, notes=[POOLED] if pooled else [], coefficients=coefficients, terms=names)


@dataclass(frozen=True)
class Whitening:
    """The Cholesky factor of a shrunk within-class covariance, and the whitened class means.

    `transfer` holds the ridge coefficients that rebuild each rare class's mean from the base
    classes' means.
    """

    factor: Float[Tensor, "width width"]
    means: Float[Tensor, "classes width"]
    transfer: Float[Tensor, "few base"]

    def whiten(self, centred: Float[Tensor, "n width"]) -> Float[Tensor, "n width"]:
        """Transform centred features so that the covariance is the identity."""
        return _whiten(self.factor, centred)

    def rows(self, whitened: Float[Tensor, "n width"]) -> Float[Tensor, "n width"]:
        """Convert whitened vectors to weight rows that act on centred, unwhitened features."""
        return torch.linalg.solve_triangular(self.factor, whitened, upper=False, left=False)


@dataclass(frozen=True)
class TrainingStatistics:
    """The statistics that blend computes from the training data.

    `head` is the input head for centred features, with its scores centred and divided by `unit`.
    `movable` marks the rare classes that have training samples.
    """

    centre: Float[Tensor, " width"]
    head: Head
    unit: float
    whitening: Whitening
    base_features: Float[Tensor, "base_features width"]
    movable: Bool[Tensor, " few"]


def training_statistics(problem: Problem) -> TrainingStatistics:
    """Compute the statistics, or take them from the cache."""
    if problem.head.width > MAX_WIDTH:
        raise InputError(
            f"blend needs the full feature covariance, and {problem.train.features.source} has "
            f"{problem.head.width:,} features, above its limit of {MAX_WIDTH:,}. "
            f"Use {Option('method', 'stack')}."
        )
    version = (problem.train.digest, problem.head.digest, digest_of(problem.splits.few))
    return problem.resources.cache.shared("blend", lambda: _statistics(problem), version)


def _statistics(problem: Problem) -> TrainingStatistics:
    base, means = problem.splits.base, problem.means.float()
    centre = means[base].mean(dim=0)
    generator = np.random.default_rng(0)
    base_rows = BalancedDraw(problem.train.labels, base)(_BASE_ROWS, generator)
    base_features = problem.train.features.rows(base_rows) - centre

    weight = problem.head.weight - problem.head.weight[base].mean(dim=0)
    bias = problem.head.bias + problem.head.weight @ centre
    bias = bias - bias[base].mean()
    unit = float(Head(weight, bias).scores(base_features[:1000]).double().std()) or 1.0

    covariance = within_class_covariance(problem.train, len(means), problem.resources.cache)
    has_mean = problem.counts > 0
    whitening = _fit_whitening(problem, covariance, (means - centre) * has_mean[:, None])
    movable = has_mean[problem.splits.few]
    return TrainingStatistics(
        centre, Head(weight / unit, bias / unit), unit, whitening, base_features, movable
    )


def _whiten(factor: Tensor, centred: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.T, centred, upper=True, left=False)


def _ridged(matrix: Tensor, keep: float, ridge: float) -> Tensor:
    """Return the Cholesky factor of keep × matrix + ridge × mean(diagonal) × identity."""
    ridged = matrix * keep
    ridged.diagonal().add_(ridge * (float(matrix.diagonal().mean()) or 1.0))
    return torch.linalg.cholesky_ex(ridged).L


def _fit_whitening(problem: Problem, covariance: Tensor, means: Tensor) -> Whitening:
    factor = _ridged(covariance, 1 - SHRINKAGE, SHRINKAGE)
    whitened = _whiten(factor, means).contiguous()
    base, few = whitened[problem.splits.base], whitened[problem.splits.few]
    gram_factor = _ridged(inner_products(base, base), keep=1.0, ridge=1.0)
    return Whitening(
        factor, whitened, torch.cholesky_solve(inner_products(base, few), gram_factor).T
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Direction(Term):
    """A term that is added to the rare classes' scores, for centred features.

    If the direction was built from rare validation samples, `left_out` holds each sample's leave-
    one-out score for its own class. The coefficients are fitted to those scores.
    """

    name: str
    left_out: Float[Tensor, " rare_samples"] | None = None


def directions(
    problem: Problem, statistics: TrainingStatistics, pooled: Samples | None
) -> list[Direction]:
    """Build the ten directions.

    `pooled` holds the rare validation samples, if they are to count in their classes' means.
    """
    few = problem.splits.few
    log_counts = problem.counts[few].clamp(min=1).float().log()
    return [
        Direction(name=CONSTANT, biases=torch.ones(len(few))),
        Direction(name="log count", biases=log_counts - log_counts.mean()),
        Direction(name=OWN_ROW, rows=statistics.head.weight[few]),
        Direction(name="own bias", biases=statistics.head.bias[few]),
        *_discriminant(problem, statistics, pooled),
        *transferred_directions(problem, statistics),
    ]


def _discriminant(
    problem: Problem, statistics: TrainingStatistics, pooled: Samples | None
) -> list[Direction]:
    """Split a linear discriminant for the rare classes into three directions."""
    few, whitening = problem.splits.few, statistics.whitening
    means = whitening.means[few]
    left_out: list[Tensor | None] = [None, None, None]
    if pooled is not None:
        indices = torch.searchsorted(few, pooled.labels)
        features = pooled.features.rows(torch.arange(len(pooled)))
        whitened = whitening.whiten(features - statistics.centre)
        counts = (problem.counts[few] + indices.bincount(minlength=len(few)))[:, None]
        sums = (means * problem.counts[few, None]).index_add(0, indices, whitened)
        means = sums / counts.clamp(min=1)
        own_sums, own_counts = _sums_within_groups(pooled, whitened)
        without = (sums[indices] - own_sums) / (counts[indices] - own_counts).clamp(min=1)
        left_out = [
            (without * whitened).sum(dim=1),
            (functional.normalize(without) * whitened).sum(dim=1),
            without.square().sum(dim=1) - means.square().sum(dim=1).mean(),
        ]
    rows, lengths = whitening.rows(means).contiguous(), means.norm(dim=1).clamp(min=1e-12)
    squares = lengths.square()
    return [
        Direction(name="discriminant row", rows=rows, left_out=left_out[0]),
        Direction(name="unit discriminant row", rows=rows / lengths[:, None], left_out=left_out[1]),
        Direction(name="discriminant bias", biases=squares - squares.mean(), left_out=left_out[2]),
    ]


def _sums_within_groups(samples: Samples, values: Tensor) -> tuple[Tensor, Tensor]:
    """Sum and count, for each sample, the values that share its class and its group."""
    if samples.groups is None:
        return values, torch.ones(len(values), 1, dtype=torch.long)
    keys = samples.groups * (int(samples.labels.max()) + 1) + samples.labels
    _, indices, counts = keys.unique(return_inverse=True, return_counts=True)
    return torch.zeros_like(values).index_add_(0, indices, values)[indices], counts[indices, None]


def transferred_directions(problem: Problem, statistics: TrainingStatistics) -> list[Direction]:
    """Build directions from the base classes whose means combine into a rare class's mean."""
    whitening = statistics.whitening
    base, transfer = problem.splits.base, whitening.transfer
    rebuilt_means = inner_products(transfer, whitening.means[base].T)
    return [
        Direction(name="base rows", rows=inner_products(transfer, statistics.head.weight[base].T)),
        Direction(name="base discriminant rows", rows=whitening.rows(rebuilt_means).contiguous()),
        Direction(name="base biases", biases=transfer @ statistics.head.bias[base]),
    ]


@dataclass(frozen=True)
class ScoreBatch:
    """A batch's scores for all classes, or only for the classes in `sampled`.

    `own` gives the column of each sample's true class among the rare and among the base classes.
    One of the two is always -1.
    """

    terms: Sequence[Float[Tensor, "n rare"]]
    rare: Float[Tensor, "n rare"]
    base: Float[Tensor, "n base"]
    own: Int[Tensor, "n 2"]
    weights: Float[Tensor, " n"]
    sampled: Int[Tensor, "n rare"] | None = None
    log_weights: tuple[Tensor, Tensor] | None = None

    def sides(self, parameters: Parameters, free: list[int]) -> tuple[Tensor, Tensor]:
        """Compute the corrected scores of rare and of base classes."""
        shared, by_class, log_scale = parameters
        scale = log_scale.clamp(max=10).exp()
        rare = scale * self.rare
        if self.sampled is None:
            for term, amount in zip(self.terms, shared, strict=True):
                rare = rare.addcmul(term, amount)
        else:
            rare = rare + self._stacked @ shared
        for amounts, index in zip(by_class, free, strict=True):
            if self.sampled is not None:
                amounts = amounts.index_select(0, self.sampled.flatten()).view_as(rare)
            rare = rare + amounts * self.terms[index]
        return rare, scale * self.base

    def loss(self, sides: tuple[Tensor, Tensor]) -> Tensor:
        """Compute the class-balanced cross-entropy of those scores."""
        own = sum(
            side.gather(1, column.clamp(min=0))[:, 0] * (column[:, 0] >= 0)
            for side, column in zip(sides, self.own.split(1, dim=1), strict=True)
        )
        weighted = sides if self.log_weights is None else map(torch.add, sides, self.log_weights)
        return (torch.logaddexp(*(side.logsumexp(dim=1) for side in weighted)) - own) @ self.weights

    @cached_property
    def _stacked(self) -> Tensor:
        return torch.stack(list(self.terms), dim=2)

    def subsample(self, sides: tuple[Tensor, Tensor], generator: torch.Generator) -> "ScoreBatch":
        """Return the batch restricted to a weighted random sample of classes for each row."""
        (sampled, of_rare), (base, of_base) = (
            sample_negative_classes(side, own, generator)
            for side, own in zip(sides, self.own.T, strict=True)
        )
        return ScoreBatch(
            [term.gather(1, sampled) for term in self.terms],
            self.rare.gather(1, sampled),
            self.base.gather(1, base),
            self.own.clamp(max=0),
            self.weights,
            sampled,
            (of_rare, of_base),
        )


def validation_scores(
    val: Samples,
    splits: ClassGroups,
    statistics: TrainingStatistics,
    directions: Sequence[Direction],
) -> tuple[list[ScoreBatch], Tensor]:
    """Score the validation samples in batches, and return each direction's RMS score too.

    The directions' scores in the batches are divided by that RMS.
    """
    classes = len(splits.groups)
    most = min(_MAX_ROWS, _MAX_SCORES // classes)
    cap = max(1, class_cap(val.labels.bincount(), 1, most))
    rows = (ranks_in_class(val.labels) < cap).nonzero()[:, 0]
    kept, is_few = val.subset(rows), splits.masks["few"][val.labels]
    among_rare = (is_few.cumsum(0) - 1)[rows]
    columns = torch.full((classes, 2), -1)
    for side, members in enumerate((splits.few, splits.base)):
        columns[members, side] = torch.arange(len(members))
    weights = 1 / kept.labels.bincount()[kept.labels]

    def batches() -> Iterator[ScoreBatch]:
        for at in torch.arange(len(kept)).split(max(256, 2**21 // classes)):
            centred, own = kept.features.rows(at) - statistics.centre, columns[kept.labels[at]]
            scores, rare = statistics.head.scores(centred), (own[:, 0] >= 0).nonzero()[:, 0]
            terms = [direction.scores(centred) for direction in directions]
            for index, direction in enumerate(directions):
                if direction.left_out is not None:
                    terms[index] = terms[index].contiguous().clone()
                    terms[index][rare, own[rare, 0]] = direction.left_out[among_rare[at][rare]]
            if not statistics.movable.all():
                terms = [term * statistics.movable for term in terms]
            sides = scores[:, splits.few], scores[:, splits.base]
            yield ScoreBatch(terms, *sides, own, weights[at] / weights.sum())

    found = list(batches())
    squares = torch.tensor([[float(term.square().sum()) for term in each.terms] for each in found])
    sizes = (squares.sum(dim=0) / (len(kept) * len(splits.few))).sqrt()
    sizes = sizes.where(sizes > 1e-5, torch.inf)
    for index, each in enumerate(found):
        terms = [
            (term[:1] / size).expand_as(term) if term.stride(0) == 0 else term.div_(size)
            for term, size in zip(each.terms, sizes, strict=True)
        ]
        found[index] = replace(each, terms=terms)
    return found, sizes


def fit_coefficients(
    val: Samples,
    splits: ClassGroups,
    statistics: TrainingStatistics,
    directions: Sequence[Direction],
    settings: BlendSettings,
) -> tuple[Float[Tensor, "few directions"], Float[Tensor, " directions"]]:
    """Fit the coefficients of the normalised directions, and return their RMS scores too.

    The penalties act as priors, so they matter less with more validation samples.
    """
    batches, sizes = validation_scores(val, splits, statistics, directions)
    names = [direction.name for direction in directions]
    free = [names.index(CONSTANT), names.index(OWN_ROW)]

    def penalty(parameters: Parameters) -> Tensor:
        penalties = (settings.penalty, settings.class_penalty, _SCALE_PENALTY)
        costs = [p * each.square().sum() for p, each in zip(penalties, parameters, strict=True)]
        return torch.stack(costs).sum() / len(val)

    def sample(parameters: Parameters) -> tuple[list[ScoreBatch], float]:
        generator, loss, table = torch.Generator().manual_seed(0), float(penalty(parameters)), []
        for batch in batches:
            sides = batch.sides(parameters, free)
            loss += float(batch.loss(sides))
            table.append(batch.subsample(sides, generator))
        return table, loss

    def fit(table: list[ScoreBatch], start: Parameters) -> tuple[Parameters, float]:
        shared, by_class, log_scale = (each.clone().requires_grad_() for each in start)
        parameters, losses = (shared, by_class, log_scale), []
        optimizer = torch.optim.LBFGS(
            parameters,
            max_iter=_ITERATIONS,
            history_size=30,
            tolerance_change=1e-6,
            line_search_fn="strong_wolfe",
        )

        def objective() -> Tensor:
            optimizer.zero_grad()
            total = sum(
                (batch.loss(batch.sides(parameters, free)) for batch in table), penalty(parameters)
            )
            total.backward()
            losses.append(total.item())
            return total.detach()

        optimizer.step(objective)
        return (shared.detach(), by_class.detach(), log_scale.detach()), losses[0] - min(losses)

    start = torch.zeros(len(names)), torch.zeros(2, len(splits.few))
    log_scale = torch.tensor(math.log(_FIRST_SCALE))
    (shared, by_class, log_scale), _ = fit_with_resampling((*start, log_scale), sample, fit)
    coefficients = shared.repeat(len(splits.few), 1)
    coefficients[:, free] += by_class.T
    return coefficients / log_scale.clamp(max=10).exp(), sizes


def move_rare_rows(
    problem: Problem,
    statistics: TrainingStatistics,
    found: Sequence[Direction],
    coefficients: Float[Tensor, "few directions"],
) -> Head:
    """Return the input head with each rare class moved along the directions.

    Classes without training samples are left unchanged.
    """
    few = problem.splits.few
    amounts = statistics.unit * coefficients.T * (problem.counts[few] > 0)
    move = Term.total(zip(found, amounts, strict=True))
    assert move.rows is not None
    bias = move.bias() - move.rows @ statistics.centre
    return problem.head.plus(few, weight=move.rows, bias=bias)


def _without_validation(
    problem: Problem, statistics: TrainingStatistics, score_scale: float
) -> Fit:
    """Move each rare class a fixed share of the way to the row that its mean suggests."""
    few, base, base_features = problem.splits.few, problem.splits.base, statistics.base_features
    whitening, own = statistics.whitening, statistics.head
    rows = whitening.rows(whitening.means).contiguous()
    # Regress the base classes' scores on their discriminants, to put both on the same scale.
    discriminant, actual = (
        inner_products(base_features, each[base]) for each in (rows, own.weight)
    )
    gain = float((discriminant * actual).sum() / discriminant.square().sum().clamp(min=1e-30))
    base_rows, rebuilt, _ = transferred_directions(problem, statistics)
    assert base_rows.rows is not None
    assert rebuilt.rows is not None

    rarity = problem.rarity[few] / (score_scale * statistics.unit)
    suggested = Direction(
        name="toward the suggested row",
        rows=base_rows.rows + gain * (rows[few] - rebuilt.rows) - own.weight[few],
        biases=-gain * whitening.means[few].square().sum(dim=1) / 2 - own.bias[few],
    )
    found = [suggested, Direction(name="rarity", biases=rarity)]
    coefficients = torch.tensor([_DEFAULT_MOVE, 1 - _DEFAULT_MOVE]).repeat(len(few), 1)
    head = move_rare_rows(problem, statistics, found, coefficients)

    def intrusion(candidate: Head) -> float:
        """Measure how far rare classes outscore base classes on base training samples."""
        scores = candidate.scores(base_features + statistics.centre)
        lead = scores[:, few].amax(dim=1) - scores[:, base].amax(dim=1)
        return float(lead.quantile(_INTRUSION_QUANTILE))

    # Set the rare biases so that they cost base classes as much as mild logit adjustment would.
    mild = problem.head.plus(few, bias=_DEFAULT_TAU * statistics.unit * rarity)
    head = head.plus(few, bias=intrusion(mild) - intrusion(head))
    names = [direction.name for direction in found]
    return Fit(head, notes=[WITHOUT_VALIDATION], coefficients=coefficients, terms=names)
