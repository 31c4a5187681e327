"""Stack from start to end: fit the terms, fit their coefficients, and set the class prior."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import subsample_rows
from alphanet_pl.methods.built_in import StackSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.cross_fitting import CrossFitData, default_refit_cap
from alphanet_pl.methods.linear.described_classes import fit_with_descriptions
from alphanet_pl.methods.linear.terms import Term
from alphanet_pl.methods.selection.prior import (
    centred_log_counts,
    estimate_skew,
    tune_prior_and_temperature,
)
from alphanet_pl.methods.selection.tuning import why_not_tunable
from alphanet_pl.methods.stack.base_models import (
    CONSTANT,
    NEIGHBOURS,
    OWN_BIAS,
    OWN_ROW,
    REFIT,
    SHRINKAGES,
    TERMS,
    TRAINING_REFIT,
    BaseModels,
    FittedTerms,
)
from alphanet_pl.methods.stack.meta_learner import MetaLearner, OutOfFoldScores, class_weights
from alphanet_pl.system.errors import Option

# The input head's share of the default mix. It is lower with descriptions, which it has not seen.
_OWN_SHARE, _OWN_SHARE_WITH_DESCRIPTIONS = 1 / 3, 0.15
# With descriptions and up to this many validation samples, the default mix gets half the weight.
_FEW_VALIDATION_SAMPLES = 1000
_MIN_VALIDATION_SAMPLES = 30
_MIN_REFIT_CAP = 4
_MAX_ROWS, _MAX_SCORES = 6000, 2**23


def fit_stack(problem: Problem, settings: StackSettings, without: Collection[str] = ()) -> Fit:
    """Fit stack. `without` names terms to leave out, for ablations."""
    untunable = why_not_tunable(problem, _MIN_VALIDATION_SAMPLES)
    return fit_with_descriptions(
        problem, lambda data: _fit(data, settings, without, untunable), is_tunable=not untunable
    )


def _fit(
    data: CrossFitData, settings: StackSettings, without: Collection[str], untunable: str | None
) -> Fit:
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
        unused |= {NEIGHBOURS, TRAINING_REFIT, *(SHRINKAGES if cap else ())}
        notes.append(
            f"{untunable}, so stack used its default mix, and its probabilities were not "
            "calibrated."
        )
    models = BaseModels(data, [name for name in TERMS if name not in unused], cap)
    *folds, full = fitted = [models.fit(training) for training in data.training_sets()]
    scales = torch.tensor([models.score_scale(term, full.present) for term in full.terms.values()])
    rarity = -centred_log_counts(problem)
    rarity /= max(float(rarity.std()), 0.5)
    defaults = _default_coefficients(models, full, scales, rarity)

    # A term that does not vary, such as the bias of a head without one, has no coefficient.
    scales = scales.where(scales > 1e-12, torch.inf)
    batches = [] if untunable else list(_out_of_fold_scores(data, folds, scales))
    coefficients = MetaLearner(batches, rarity, defaults, settings.penalty).fit(len(folds))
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
    fit = tune_prior_and_temperature(problem, *data.unscale(heads), is_tuned=not untunable)
    shown = weights[-1].T[problem.splits.few].contiguous()
    return replace(fit, notes=[*notes, *fit.notes], coefficients=shown, terms=list(models.names))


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
    rows = torch.stack([fitted.present for fitted in folds])[data.fold, val.labels].nonzero()[:, 0]
    most = min(_MAX_ROWS, max(1000, _MAX_SCORES // problem.head.classes))
    rows = rows[subsample_rows(len(rows), most)]
    # With the validation prior as a fixed offset, the mix learns scores for equal priors.
    prior = estimate_skew(problem, val.labels) * centred_log_counts(problem)
    for fold, fitted in enumerate(folds):
        held = val.subset(rows[data.fold[rows] == fold])
        offsets = prior.masked_fill(~fitted.present, -1e4)
        for span, chunk in held.features.chunks(4 * problem.head.classes):
            features = data.scaler.transform(chunk)
            scores = [
                Term.total([(term, 1 / float(scale))]).scores(features)
                for term, scale in zip(fitted.terms.values(), scales, strict=True)
            ]
            yield OutOfFoldScores(fold, held.labels[span], scores, offsets)


def _weighted_sum(
    models: BaseModels, fitted: FittedTerms, weights: Float[Tensor, "terms classes"]
) -> Head:
    """Add the terms up into one head for scaled features."""
    mixed, present = Term.total(zip(fitted.terms.values(), weights, strict=True)), fitted.present
    if not present.all():
        # A class without samples keeps its row of the input head, rescaled to match the mix.
        mixed, own = mixed.centred(present), models.input_head.centred(present)
        gain = models.score_scale(mixed, present) / max(models.score_scale(own, present), 1e-12)
        mixed = Term.total([(mixed, present.float()), (own, gain * ~present)])
    assert mixed.rows is not None
    return Head(mixed.rows, mixed.bias())
