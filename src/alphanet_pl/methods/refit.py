"""A new head by balanced softmax (Ren et al. 2020), from training and validation samples."""

from alphanet_pl.methods.built_in import RefitSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.cross_fitting import CrossFitData, SoftmaxRefit, default_refit_cap
from alphanet_pl.methods.linear.terms import suppress_classes
from alphanet_pl.methods.selection.folds import CrossFit
from alphanet_pl.methods.selection.prior import PriorSearch, tune_prior_and_temperature
from alphanet_pl.methods.selection.tuning import absent_class_notes, default_note, why_not_tunable

# On ‖W‖²/2 beside the summed loss, for features of unit length.
DEFAULT_PENALTY = 0.1
_WEAKER, _STRONGER = (0.03, 0.01, 0.003), (0.3, 1.0, 3.0)
_LEAST_CAP = 4


def fit_refit(problem: Problem, settings: RefitSettings) -> Fit:
    """Fit a new head by balanced softmax, and tune its penalty and its prior."""
    data, untunable, notes = CrossFitData(problem), why_not_tunable(problem), []
    cap = settings.samples or max(_LEAST_CAP, default_refit_cap(data))
    penalty = settings.penalty or DEFAULT_PENALTY
    first = SoftmaxRefit.fit(data, data.train_only, cap, penalty)
    if settings.penalty is None and untunable:
        notes.append(default_note(untunable, "method.penalty", penalty))
    elif settings.penalty is None:
        first, penalty = _tuned(data, cap, first)

    heads = []
    for training in data.training_sets():
        refit = (
            first
            if training is data.train_only
            else SoftmaxRefit.fit(data, training, cap, penalty, start=first)
        )
        heads.append(suppress_classes(refit.head, training.counts == 0))
    head, held_out, chosen = tune_prior_and_temperature(
        problem, *data.unscale(heads), is_tuned=untunable is None
    )
    notes += absent_class_notes(training.counts)
    return Fit(head, {"penalty": penalty, **chosen}, notes, held_out=held_out)


def _tuned(data: CrossFitData, cap: int, first: SoftmaxRefit) -> tuple[SoftmaxRefit, float]:
    """From the default penalty, walk either way while a fit to training data does better."""
    problem, val = data.problem, data.problem.val
    assert val is not None

    def score(refit: SoftmaxRefit) -> float:
        head = data.scaler.inverse_transform_head(suppress_classes(refit.head, problem.counts == 0))
        alone = CrossFit([head], val.labels.new_zeros(len(val)))
        return float(PriorSearch.run(problem, val, alone).penalised_scores().max())

    best, refit, penalty = score(first), first, DEFAULT_PENALTY
    for penalties in (_WEAKER, _STRONGER):
        for tried in penalties:
            candidate = SoftmaxRefit.fit(data, data.train_only, cap, tried, start=refit)
            if (value := score(candidate)) <= best:
                break
            best, refit, penalty = value, candidate, tried
        if refit is not first:
            break
    return refit, penalty
