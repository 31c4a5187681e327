"""Class descriptions as weighted pseudo-samples, used only to the extent that they help.

1. The descriptions are shifted and scaled to match the class means, so they may come from another
   encoder.
2. Descriptions that are no closer to their own class than to a random one are screened out.
3. Validation samples and training folds choose how many samples a description is worth, and
   whether to use the screened-out ones after all.
4. The method is fitted with and without descriptions. They are dropped if they clearly raise the
   out-of-fold log-loss.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.folds import FOLDS, assign_folds
from alphanet_pl.core.prior import minimise_log_loss, subsample_rows
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.cross_fitting import CrossFitData, FoldTrainingSet, PseudoSamples
from alphanet_pl.methods.linear.terms import discriminant_rows
from alphanet_pl.methods.selection.grid_search import Choice, Grid, search_grid
from alphanet_pl.methods.selection.held_out_loss import HeldOutResult, class_balanced, measure_fit
from alphanet_pl.system.products import inner_products

_WEIGHTS = Grid("a description's weight", [1.0], (0.5, 0.25, 0.1, 0.0), (2, 4, 8, 16), minimum=0)
# With fewer descriptions, their mean and spread are too noisy to use for alignment.
_MIN_TO_ALIGN = 20
_MIN_TO_SCREEN = 5
_MAX_UNRELATED = 0.7
_COMPARED_CLASSES = 1000
_HELD_OUT_SCORES = 2**20


def fit_with_descriptions(
    problem: Problem, fit: Callable[[CrossFitData], Fit], *, is_tunable: bool
) -> Fit:
    """Call `fit` with the problem's descriptions if they help, and note how much they do.

    If `is_tunable` is False, the validation data cannot judge that, and training folds are used.
    """
    data = CrossFitData(problem)
    if problem.descriptions is None:
        return fit(data)
    if problem.task is MULTILABEL:
        return _unused(fit(data), "they are only supported with one label a sample")
    aligned = _align(data, problem.descriptions)
    pseudo = aligned.subset(_are_related(data, aligned))
    if not len(pseudo.labels):
        reason = "their features are no nearer to their own classes' samples than to others'"
        return _unused(fit(data), f"{reason}, as with codes or with names in the wrong order")

    sets = list(_held_out_sets(data, is_tunable=is_tunable))
    # In a bag of words, a good name may share no word with its class's few samples.
    candidates = [pseudo, aligned] if len(pseudo.labels) < len(aligned.labels) else [pseudo]
    probes = [_MeanClassifier(data, each, sets) for each in candidates]
    probe = min(probes, key=lambda each: each.measure(each.choice.value).loss)
    pseudo, weight, plain = probe.pseudo, probe.choice.value, None
    has_samples = data.samples.labels.bincount(minlength=problem.head.classes) > 0
    only_described = pseudo.subset(~has_samples[pseudo.labels])
    if weight and len(only_described.labels) < len(pseudo.labels):
        found = fit(replace(data, pseudo=replace(pseudo, weights=weight * pseudo.weights)))
        if is_tunable:
            plain = fit(data)
            before, after = (measure_fit(problem, each, has_samples) for each in (plain, found))
            judge = "held-out validation samples"
        else:
            before, after = probe.measure(0.0), probe.measure(weight)
            judge = "held-out training samples, by the nearest class mean"
        if not after.is_worse_than(before):
            notes = [_gain_note(problem, weight, judge, before, after) if sets else _UNTESTED]
            notes += _dropped_notes(len(aligned.labels) - len(pseudo.labels))
            notes += [*_only_described_notes(only_described), *probe.choice.notes]
            return _noted(found, weight, notes)
    if len(only_described.labels):
        notes = _only_described_notes(only_described)
        if len(only_described.labels) < len(pseudo.labels):
            notes.append("The other descriptions were not used: they did not help.")
        return _noted(fit(replace(data, pseudo=only_described)), 0.0, notes)
    return _unused(plain or fit(data), "they did not improve predictions for held-out samples")


def _align(data: CrossFitData, descriptions: Samples) -> PseudoSamples:
    """Scale the descriptions, and match their mean and spread to those of the class means."""
    raw, labels = descriptions.features.rows(torch.arange(len(descriptions))), descriptions.labels
    rows, training = data.scaler.transform(raw), data.train_only
    paired = training.present[labels]
    if int(paired.sum()) < _MIN_TO_ALIGN and _look_like_samples(data, raw):
        return PseudoSamples(rows, labels, torch.ones(len(labels)))
    if int(paired.sum()) > 1:
        reference, means = raw[paired], training.means[labels[paired]]
    else:
        reference, means = raw, training.means[training.present]
    # Centre before scaling, so that descriptions on a much smaller scale lose no precision.
    centre = reference.mean(dim=0) if len(reference) > 1 else 0.0
    rows, reference = ((each - centre) / data.scaler.scale for each in (raw, reference))
    gain = _length(means - means.mean(dim=0)) / (_length(reference) or 1.0)
    return PseudoSamples(means.mean(dim=0) + gain * rows, labels, torch.ones(len(labels)))


def _look_like_samples(data: CrossFitData, raw: Float[Tensor, "rows width"]) -> bool:
    """Return True if the descriptions resemble samples in norm and in distance to the centre."""
    train = data.problem.train
    samples = train.features.rows(subsample_rows(len(train), 256))
    is_as_long = _length(samples) / 2 <= _length(raw) <= 2 * _length(samples)
    return is_as_long and _length(data.scaler.transform(raw)) <= 1.3


def _length(rows: Float[Tensor, "rows width"]) -> float:
    """Return the root mean square of the rows' norms."""
    return float(rows.double().square().sum(dim=1).mean().sqrt())


def _are_related(data: CrossFitData, pseudo: PseudoSamples) -> Bool[Tensor, " rows"]:
    """Return a mask of the descriptions that seem to describe their own class.

    Each description ranks the class means by similarity. An unrelated description gives its own
    class a uniformly random rank, so twice the share of ranks in the worse half estimates the share
    of unrelated ones. The cut is at the rank where they begin to outnumber the related ones.
    """
    training, kept = data.train_only, torch.ones(len(pseudo.labels), dtype=torch.bool)
    paired = training.present[pseudo.labels].nonzero()[:, 0]
    labels = pseudo.labels[paired]
    if len(classes := labels.unique()) < _MIN_TO_SCREEN:
        return kept
    rows = pseudo.features[paired] - pseudo.features[paired].mean(dim=0)
    means = functional.normalize(training.means - training.means[classes].mean(dim=0))
    compared = classes[subsample_rows(len(classes), _COMPARED_CLASSES)]
    own, is_other = (rows * means[labels]).sum(dim=1, keepdim=True), compared != labels[:, None]
    # Equal descriptions are all zero here, and tie with every class.
    ahead = (inner_products(rows, means[compared]) >= own) & is_other
    ranks = (ahead.sum(dim=1) + 0.5) / (is_other.sum(dim=1) + 1)
    unrelated = 2 * float((ranks > 0.5).float().mean())
    if unrelated > _MAX_UNRELATED:
        return ~kept
    ordered = ranks.sort().values
    net_gain = torch.arange(1, len(ranks) + 1) / len(ranks) - 2 * unrelated * ordered
    kept[paired] = ranks <= ordered[net_gain.argmax()]
    return kept


@dataclass(frozen=True, eq=False)
class _HeldOutSet:
    """Scaled held-out samples, the training set without them, and the shrinkage to use."""

    training: FoldTrainingSet
    features: Float[Tensor, "n width"]
    labels: Int[Tensor, " n"]
    shrinkage: float


def _held_out_sets(data: CrossFitData, *, is_tunable: bool) -> Iterator[_HeldOutSet]:
    """Yield the validation data, if it is usable, and then three folds of the training data."""
    problem, whole = data.problem, data.train_only
    most = max(300, min(3000, _HELD_OUT_SCORES // problem.head.classes))

    def scored(training: FoldTrainingSet, held: Samples, shrinkage: float) -> Iterator[_HeldOutSet]:
        known = training.present[held.labels].nonzero()[:, 0]
        if len(rows := known[subsample_rows(len(known), most)]):
            features = data.scaler.transform(held.features.rows(rows))
            yield _HeldOutSet(training, features, held.labels[rows], shrinkage)

    if is_tunable and problem.val is not None:
        yield from scored(whole, problem.val, 0.5)
    fold = assign_folds(problem.train)
    for index in range(FOLDS):
        held = problem.train.subset((fold == index).nonzero()[:, 0])
        sums = whole.sample_means * whole.counts[:, None]
        for span, chunk in held.features.chunks():
            sums.index_add_(0, held.labels[span], data.scaler.transform(chunk), alpha=-1)
        counts = whole.counts - held.labels.bincount(minlength=len(sums))
        means = sums * (counts > 0)[:, None] / counts.clamp(min=1)[:, None]
        rest = FoldTrainingSet(problem.train.subset((fold != index).nonzero()[:, 0]), counts, means)
        # The covariance has seen these samples, and whitening by it would hide their noise.
        yield from scored(rest, held, 1.0)


@dataclass(frozen=True, eq=False)
class _MeanClassifier:
    """A discriminant on the class means. It is cheap enough to refit for every weight."""

    data: CrossFitData
    pseudo: PseudoSamples
    sets: list[_HeldOutSet]
    _measured: dict[float, HeldOutResult] = field(default_factory=dict)

    @cached_property
    def choice(self) -> Choice:
        """The weight with the least held-out log-loss."""
        return search_grid(_WEIGHTS, lambda weights: [-self.measure(each).loss for each in weights])

    def measure(self, weight: float) -> HeldOutResult:
        """Measure the objective and the class-balanced log-loss at the best temperature."""
        if weight not in self._measured:
            self._measured[weight] = self._compute(weight)
        return self._measured[weight]

    def _compute(self, weight: float) -> HeldOutResult:
        if not self.sets:
            return HeldOutResult(torch.empty(0), torch.empty(0), 0.0)
        pseudo, batches = replace(self.pseudo, weights=weight * self.pseudo.weights), []
        for held in self.sets:
            means = replace(held.training, pseudo=pseudo).means
            rows = discriminant_rows(means, self.data.covariance, held.shrinkage)
            scores, absent = inner_products(held.features, rows), ~held.training.present
            scores *= 3 / (float(scores[:, ~absent].std()) or 1.0)
            batches.append(scores.masked_fill_(absent, -1e4))
        scores, labels = torch.cat(batches), torch.cat([held.labels for held in self.sets])
        shares = class_balanced(labels)
        factor = minimise_log_loss(scores - scores.gather(1, labels[:, None]), shares * len(labels))
        losses = functional.cross_entropy(factor * scores, labels, reduction="none")
        objective = self.data.problem.tuning_objective
        return HeldOutResult(
            losses, shares, objective_value(scores.argmax(dim=1), labels, objective)
        )


_UNTESTED = "Each description counts as one sample. Nothing could be held out to test that on."


def _gain_note(
    problem: Problem,
    weight: float,
    judge: str,
    before: HeldOutResult,
    after: HeldOutResult,
) -> str:
    measure = METRIC_NAMES[METRIC_OF[problem.tuning_objective]]
    return (
        f"Each class description counts as {weight:g} training sample{'s' * (weight != 1)}. On "
        f"{judge}, descriptions took {measure} from {before.objective:.1f} to "
        f"{after.objective:.1f}, and log-loss from {before.loss:.2f} to {after.loss:.2f}."
    )


def _dropped_notes(count: int) -> list[str]:
    text = f"Descriptions left out, as they do not resemble their classes' samples: {count:,}."
    return [text] if count else []


def _only_described_notes(pseudo: PseudoSamples) -> list[str]:
    count = len(pseudo.labels.unique())
    text = (
        f"Classes that have no samples and are predicted from their descriptions alone: {count:,}. "
        "No validation metric covers them."
    )
    return [text] if count else []


def _noted(fit: Fit, weight: float, notes: list[str]) -> Fit:
    chosen = fit.chosen | {"description_weight": float(weight)}
    return replace(fit, chosen=chosen, notes=[*fit.notes, *notes])


def _unused(fit: Fit, reason: str) -> Fit:
    return _noted(fit, 0.0, [f"The class descriptions were not used: {reason}."])
