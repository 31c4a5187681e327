"""Stack from start to end: fit the terms, fit their coefficients, and set the class prior."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import subsample_rows
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.methods.built_in import StackSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.cross_fitting import CrossFitData, default_refit_cap
from alphanet_pl.methods.linear.described_classes import fit_with_descriptions
from alphanet_pl.methods.linear.terms import Term
from alphanet_pl.methods.logistic import fit_first_head
from alphanet_pl.methods.selection.held_out_loss import measure_fit
from alphanet_pl.methods.selection.prior import (
    centred_log_counts,
    estimate_skew,
    tune_prior_and_temperature,
)
from alphanet_pl.methods.selection.tuning import why_not_tunable
from alphanet_pl.methods.stack.base_models import (
    CONSTANT,
    LENGTHS,
    MULTILABEL_REFIT_PENALTY,
    MULTILABEL_TERMS,
    NEIGHBOURS,
    OWN_BIAS,
    OWN_ROW,
    REFIT,
    REFIT_PENALTY,
    SHRINKAGES,
    TERMS,
    TERMS_WITHOUT_TRAINING,
    TRAINING_REFIT,
    BaseModels,
    FittedTerms,
)
from alphanet_pl.methods.stack.frequencies import estimate_frequencies
from alphanet_pl.methods.stack.meta_learner import (
    ABSENT,
    MetaLearner,
    OutOfFoldScores,
    class_weights,
)
from alphanet_pl.methods.thresholds import tune_thresholds
from alphanet_pl.system.errors import Option

# The input head's share of the default mix. It is lower with descriptions, which it has not seen.
_OWN_SHARE, _OWN_SHARE_WITH_DESCRIPTIONS = 1 / 3, 0.15
# With descriptions and up to this many validation samples, the default mix gets half the weight.
_FEW_VALIDATION_SAMPLES = 1000
_MIN_VALIDATION_SAMPLES = 30
_MIN_REFIT_CAP = 4
_MIN_RARITY_SPREAD = 0.5
_MAX_ROWS, _MAX_SCORES = 6000, 2**23


def fit_stack(problem: Problem, settings: StackSettings, without: Collection[str] = ()) -> Fit:
    """Fit stack. `without` names terms to leave out, for ablations."""
    untunable = why_not_tunable(problem, _MIN_VALIDATION_SAMPLES)
    if not len(problem.train):
        return _fit_without_training(problem, settings, untunable)

    def fit_on(head: Head) -> Fit:
        return fit_with_descriptions(
            replace(problem, head=head),
            lambda data: _fit(data, settings, without, untunable),
            is_tunable=not untunable,
        )

    if untunable or problem.task is MULTILABEL or not problem.is_new.any():
        return fit_on(problem.head)
    return _with_or_without_input_head(problem, fit_on)


def _with_or_without_input_head(problem: Problem, fit_on: Callable[[Head], Fit]) -> Fit:
    """Fit stack for a head with added classes, and use that head only if it clearly helps.

    Its new rows are stand-ins, whose scale the validation data can seldom check. A head that is
    fitted on the features treats old and new classes alike, and is usually just as good.
    """
    assert problem.val is not None
    n_classes = problem.head.classes
    has_samples = problem.row_counts + problem.val.class_counts(n_classes) > 0
    kept = fit_on(problem.head)
    if not has_samples.all():
        # Only the input head knows the classes that have no samples here.
        return kept
    fresh = fit_on(fit_first_head(problem.train, n_classes, problem.resources))
    with_head, without_head = (measure_fit(problem, fit, has_samples) for fit in (kept, fresh))
    if without_head.is_worse_than(with_head, errors=2):
        return kept
    note = (
        "Stack started from a new logistic head, which treats old and new classes alike. Starting "
        "from your head was not clearly better on out-of-fold validation scores."
    )
    return replace(fresh, notes=[*fresh.notes, note])


def _fit(
    data: CrossFitData, settings: StackSettings, without: Collection[str], untunable: str | None
) -> Fit:
    """Choose the terms that the data allows, and stack them."""
    problem, notes = data.problem, []
    cap = default_refit_cap(data) if settings.refit_samples is None else settings.refit_samples
    if settings.refit_samples is None and cap < min(_MIN_REFIT_CAP, int(problem.counts.max())):
        cap = 0
        notes.append(
            "At this size stack's logistic refit would take minutes, so it was left out. "
            f"Set {Option('method.refit_samples', 8)} to have it."
        )
    unused = {*without, *(() if cap else (REFIT, TRAINING_REFIT))}
    if untunable:
        unused |= {NEIGHBOURS, TRAINING_REFIT, *LENGTHS.values(), *(SHRINKAGES if cap else ())}
    terms: Sequence[str] = MULTILABEL_TERMS if problem.task is MULTILABEL else TERMS
    penalty = MULTILABEL_REFIT_PENALTY if problem.task is MULTILABEL else REFIT_PENALTY
    models = BaseModels(data, [name for name in terms if name not in unused], cap, penalty)
    fit = stack_terms(models, settings.penalty, untunable)
    return replace(fit, notes=[*notes, *_untuned_notes(untunable), *fit.notes])


def _fit_without_training(problem: Problem, settings: StackSettings, untunable: str | None) -> Fit:
    """Stack terms that need only the input head and the validation samples."""
    assert problem.val is not None
    if problem.counts_are_estimated and problem.task is not MULTILABEL:
        problem = replace(problem, true_counts=estimate_frequencies(problem.head, problem.val))
    models = BaseModels(CrossFitData(problem), TERMS_WITHOUT_TRAINING, cap=0)
    fit, notes = stack_terms(models, settings.penalty, untunable), _untuned_notes(untunable)
    if problem.descriptions is not None:
        notes.append("The class descriptions were not used: that needs training samples.")
    return replace(fit, notes=[*notes, *fit.notes])


def _untuned_notes(untunable: str | None) -> list[str]:
    text = "so stack used its default mix, and its probabilities were not calibrated."
    return [f"{untunable}, {text}"] if untunable else []


def stack_terms(models: BaseModels, penalty: float, untunable: str | None) -> Fit:
    """Cross-fit the terms, learn their weights, and tune the sum for the objective."""
    data, problem = models.data, models.data.problem
    *folds, full = fitted = [models.fit(training) for training in data.training_sets()]
    scales = torch.tensor([models.score_scale(term, full.present) for term in full.terms.values()])
    rarity = -centred_log_counts(problem)
    rarity /= max(float(rarity.std()), _MIN_RARITY_SPREAD)
    defaults = _default_coefficients(models, full, scales, rarity)

    # A term that does not vary, such as the bias of a head without one, has no coefficient.
    scales = scales.where(scales > 1e-12, torch.inf)
    batches = [] if untunable else list(_out_of_fold_scores(data, folds, scales))
    coefficients = MetaLearner(batches, rarity, defaults, penalty, problem.task).fit(len(folds))
    weights = [class_weights(each, rarity) for each in coefficients]
    if batches and data.pseudo is not None:
        default_weights = class_weights(defaults, rarity)
        weights = [
            _shrink_toward(default_weights, each, models, terms, scales)
            for each, terms in zip(weights, fitted, strict=True)
        ]
    heads = [
        _weighted_sum(models, terms, amounts / scales[:, None])
        for terms, amounts in zip(fitted, weights, strict=True)
    ]
    tune = tune_thresholds if problem.task is MULTILABEL else tune_prior_and_temperature
    fit = tune(problem, *data.unscale(heads), is_tuned=not untunable)
    shown = weights[-1].T[problem.splits.few].contiguous()
    return replace(fit, coefficients=shown, terms=list(models.names))


def _default_coefficients(
    models: BaseModels,
    fitted: FittedTerms,
    scales: Float[Tensor, " terms"],
    rarity: Float[Tensor, " classes"],
) -> Float[Tensor, "terms 2"]:
    """Return the coefficients to use without validation data.

    They mix the refit, or the discriminants if there is none, with the input head. The input head
    is rescaled to match, and its extra bias toward frequent classes is removed.
    """
    present, scale = fitted.present, dict(zip(models.names, scales.tolist(), strict=True))
    if models.data.problem.task is MULTILABEL:
        return _average_of_logits(scale)
    if not len(models.data.problem.train):
        return _logit_adjustment(models, scale)
    if REFIT in scale:
        new = {REFIT: 1.0}
    else:
        new = {name: 1 / max(scale[name], 1e-12) for name in SHRINKAGES if name in scale}
    own = {name: 1.0 for name in (OWN_ROW, OWN_BIAS) if name in scale}

    def total(amounts: Mapping[str, float]) -> Term:
        return Term.total((fitted.terms[name], amount) for name, amount in amounts.items())

    own_scale = max(models.score_scale(total(own), present), 1e-12)
    own = dict.fromkeys(own, models.score_scale(total(new), present) / own_scale)
    # Features are centred on the mean of the class means, where a bias is a class's mean score.
    gaps, rarity = (total(new).bias() - total(own).bias()) * present, rarity * present
    frequency_slope = float((gaps * rarity).sum() / rarity.square().sum().clamp(min=1e-6))
    share = _OWN_SHARE if models.data.pseudo is None else _OWN_SHARE_WITH_DESCRIPTIONS
    defaults = torch.zeros(len(scale), 2)
    for index, name in enumerate(scale):
        defaults[index, 0] = scale[name] * (
            (1 - share) * new.get(name, 0.0) + share * own.get(name, 0.0)
        )
        defaults[index, 1] = share * frequency_slope * (name == CONSTANT)
    return defaults


def _average_of_logits(scale: Mapping[str, float]) -> Float[Tensor, "terms 2"]:
    """Return the coefficients that average the refit and the input head, or keep the only one."""
    own = 0.5 if REFIT in scale else 1.0
    shares = {OWN_ROW: own, OWN_BIAS: own, REFIT: 0.5 if OWN_ROW in scale else 1.0}
    return torch.tensor([[shares.get(name, 0.0) * size, 0.0] for name, size in scale.items()])


def _logit_adjustment(models: BaseModels, scale: Mapping[str, float]) -> Float[Tensor, "terms 2"]:
    """Return the coefficients that calibrate the input head and subtract the log counts."""
    slope = max(float(centred_log_counts(models.data.problem).std()), _MIN_RARITY_SPREAD)
    rows = {name: [models.input_scale * scale[name], 0.0] for name in (OWN_ROW, OWN_BIAS)}
    rows[CONSTANT] = [0.0, slope]
    return torch.tensor([rows.get(name, [0.0, 0.0]) for name in scale])


def _shrink_toward(
    default: Float[Tensor, "terms classes"],
    learned: Float[Tensor, "terms classes"],
    models: BaseModels,
    fitted: FittedTerms,
    scales: Float[Tensor, " terms"],
) -> Float[Tensor, "terms classes"]:
    """Average the learned weights with the default ones, after matching their scales.

    Descriptions matter most for the rarest classes, which the validation data covers least.
    """
    sums = (
        Term.total(zip(fitted.terms.values(), weights / scales[:, None], strict=True))
        for weights in (learned, default)
    )
    learned_scale, default_scale = (models.score_scale(each, fitted.present) for each in sums)
    few = _FEW_VALIDATION_SAMPLES
    share = few / (few + max(few, len(models.data.fold)))
    return learned.lerp(default * (learned_scale / max(default_scale, 1e-12)), share)


def _out_of_fold_scores(
    data: CrossFitData, folds: Sequence[FittedTerms], scales: Float[Tensor, " terms"]
) -> Iterator[OutOfFoldScores]:
    """Yield each term's out-of-fold scores for a bounded number of validation samples."""
    problem, val = data.problem, data.problem.val
    assert val is not None
    rows, prior = torch.arange(len(val)), torch.zeros(problem.head.classes)
    if problem.task is not MULTILABEL:
        rows = rows[torch.stack([fitted.present for fitted in folds])[data.fold, val.labels]]
        # With the validation prior as a fixed offset, the mix learns scores for equal priors.
        prior = estimate_skew(problem, val.labels) * centred_log_counts(problem)
    most = min(_MAX_ROWS, max(1000, _MAX_SCORES // problem.head.classes))
    rows = rows[subsample_rows(len(rows), most)]
    for fold, fitted in enumerate(folds):
        held = val.subset(rows[data.fold[rows] == fold])
        offsets = prior.masked_fill(~fitted.present, ABSENT)
        for span, chunk in held.features.chunks(4 * problem.head.classes):
            features = data.scaler.transform(chunk)
            scores = [
                Term.total([(term, 1 / float(scale))]).scores(features)
                for term, scale in zip(fitted.terms.values(), scales, strict=True)
            ]
            labels = held.targets(torch.arange(span.start, span.stop))
            yield OutOfFoldScores(fold, labels, scores, offsets)


def _weighted_sum(
    models: BaseModels, fitted: FittedTerms, weights: Float[Tensor, "terms classes"]
) -> Head:
    """Add the terms up into one head for scaled features."""
    mixed, present = Term.total(zip(fitted.terms.values(), weights, strict=True)), fitted.present
    if models.data.problem.task is MULTILABEL:
        mixed = Term.total([(mixed, present.float()), (models.input_head, (~present).float())])
    elif not present.all():
        # A class without samples keeps its row of the input head, rescaled to match the mix.
        mixed, own = mixed.centred(present), models.input_head.centred(present)
        gain = models.score_scale(mixed, present) / max(models.score_scale(own, present), 1e-12)
        mixed = Term.total([(mixed, present.float()), (own, gain * ~present)])
    assert mixed.rows is not None
    return Head(mixed.rows, mixed.bias())
