"""Simple baselines: a bias shift, logit adjustment, τ-normalisation, LWS and class means."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import BiasHead, Head
from alphanet_pl.core.prior import estimate_score_scale, score_spread, typical_margin
from alphanet_pl.core.samples import BalancedDraw, Samples
from alphanet_pl.methods.built_in import (
    LogitAdjustSettings,
    LwsSettings,
    NcmSettings,
    ShiftSettings,
    TauNormSettings,
)
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.terms import suppress_classes
from alphanet_pl.methods.selection.grid_search import Grid, steps
from alphanet_pl.methods.selection.tuning import (
    Trials,
    absent_class_notes,
    best_trial,
    choose_on_validation,
    default_note,
    predict_with_offsets,
    rescoring,
    why_not_tunable,
)
from alphanet_pl.system.errors import Option

_TAU = Option("method.tau")
_ADJUSTMENT_TAUS = Grid(
    _TAU, steps(0, 3, 10), steps(-0.1, -12, 10), steps(3.1, 15, 10), step=30, margin=3
)
_NORM_TAUS = Grid(
    _TAU, steps(0, 2, 10), steps(-0.1, -10, 10), steps(2.1, 10, 10), step=20, margin=2
)
# For scores of unknown scale, τ is tried at these multiples of their typical margin.
_RELATIVE_TAUS = (0.0, *(sign * 10 ** (k / 24) for k in range(-60, 37) for sign in (1, -1)))
_ORDINARY_SPREADS = 0.25, 32.0
DEFAULT_TAU = 1.0
_N_SHIFTS = 200
_LWS_STEPS = Grid(Option("method.steps"), (10, 20, 50, 100, 200, 400), (5, 2, 1), minimum=1)
_LWS_BATCH = 512
_LWS_RATE = 0.01
_LINEAR_NCM = (
    "This is the linear form of NCM: the class means are those of centred, normalised features, "
    "as published, but a new sample is divided by the mean training length and not by its own."
)


def fit_shift(problem: Problem, settings: ShiftSettings) -> Fit:
    """Add one constant to the bias of every rare class."""
    problem.require_few_and_base("shift")
    amount, notes, untunable = settings.amount, [], why_not_tunable(problem)
    if amount is None and untunable:
        val = _val_if_scale_unknown(problem, settings.score_scale)
        scale = settings.score_scale if val is None else estimate_score_scale(problem.head, val)
        amount = float(problem.rarity[problem.splits.few].mean()) / scale
        notes = [default_note(untunable, Option("method.amount"), amount)]
    elif amount is None:
        assert problem.val is not None
        amount = _best_shift(problem, problem.val)
    return Fit(problem.head.plus(problem.splits.few, bias=amount), {"amount": amount}, notes)


def _best_shift(problem: Problem, val: Samples) -> float:
    """Return the shift of the rare biases that maximises the objective.

    The search is exact for accuracy and balanced accuracy. Ties go to the smallest shift.
    """
    labels, evaluation = val.labels, problem.evaluate(problem.head, val)
    if problem.tuning_objective == "f1_macro":
        # F1 also counts false positives, so it can change at every sample's margin.
        margins = np.unique(evaluation.margins.margin)
        gaps = np.linspace(0, len(margins) - 2, _N_SHIFTS).astype(int).clip(min=0)
        middles = (margins[gaps] + margins[np.minimum(gaps + 1, len(margins) - 1)]) / 2
        shifts = sorted({0.0, *middles.tolist()}, key=abs)
        trials = torch.stack([evaluation.ranking.shifted(each).predictions for each in shifts])
        return shifts[best_trial(trials, labels, problem.tuning_objective)]
    is_plain = problem.tuning_objective == "accuracy"
    weights = None if is_plain else (1 / labels.bincount().double()[labels]).numpy()
    curve = evaluation.margins.curve(weights)
    accuracy = (curve.few_right + curve.base_right).round(9)
    return float(curve.shifts[np.lexsort((np.abs(curve.shifts), -accuracy))[0]])


def fit_logit_adjust(problem: Problem, settings: LogitAdjustSettings) -> Fit:
    """Subtract τ log n from each bias, or from the rare ones (Menon et al. 2021)."""
    if settings.rare_only:
        problem.require_few_and_base("rare-only logit_adjust")
    classes = problem.splits.masks["few" if settings.rare_only else "overall"]
    offsets = problem.rarity * classes / settings.score_scale
    on_device = offsets.to(problem.resources.device)
    grid, default = _ADJUSTMENT_TAUS, DEFAULT_TAU
    if settings.tau is None and (val := _val_if_scale_unknown(problem, settings.score_scale)):
        margin = typical_margin(problem.head, val)
        grid = Grid(_TAU, [margin * tau for tau in _RELATIVE_TAUS])
        default /= estimate_score_scale(problem.head, val)
    return _tune_tau(
        problem,
        settings.tau,
        grid,
        problem.head,
        lambda scores, taus: predict_with_offsets(scores, on_device, taus),
        lambda tau: problem.head.plus(classes.nonzero()[:, 0], bias=tau * offsets[classes]),
        default,
    )


def _val_if_scale_unknown(problem: Problem, score_scale: float) -> Samples | None:
    """Return the validation data if the head's scores cannot be assumed to be ordinary logits.

    That is so for another model's scores, and for a head whose scores are unusually large or small.
    """
    if problem.val is None or score_scale != 1:
        return None
    if isinstance(problem.head, BiasHead) or not len(problem.train):
        return problem.val
    low, high = _ORDINARY_SPREADS
    return None if low <= score_spread(problem.head, problem.val) <= high else problem.val


def fit_tau_norm(problem: Problem, settings: TauNormSettings) -> Fit:
    """Replace each row w by w / ‖w‖^τ, and drop the bias (Kang et al. 2020)."""
    weight, no_bias = problem.head.weight, torch.zeros_like(problem.head.bias)
    norms = weight.norm(dim=1)
    norms = norms.where(norms > 0, 1)
    on_device = norms.to(problem.resources.device)
    return _tune_tau(
        problem,
        settings.tau,
        _NORM_TAUS,
        Head(weight, no_bias),
        rescoring(lambda scores, tau: scores / on_device**tau),
        lambda tau: Head(weight / norms[:, None] ** tau, no_bias),
    )


def _tune_tau(
    problem: Problem,
    given: float | None,
    grid: Grid,
    head: Head,
    predict: Callable[[Tensor, list[float]], Trials],
    head_for: Callable[[float], Head],
    default: float = DEFAULT_TAU,
) -> Fit:
    """Return the fit for the given τ, or for the best one, or else for the default."""
    if given is not None:
        return Fit(head_for(given), {"tau": given})
    if untunable := why_not_tunable(problem):
        return Fit(head_for(default), {"tau": default}, [default_note(untunable, _TAU, default)])
    return choose_on_validation(problem, "tau", grid, head, predict, head_for)


def fit_lws(problem: Problem, settings: LwsSettings) -> Fit:
    """Learn one factor for each class's row and bias, from class-balanced batches."""
    stops = [settings.steps] if settings.steps else [*_LWS_STEPS.values, *_LWS_STEPS.lower]
    scales = problem.resources.cache.shared(
        "lws",
        lambda: _learn_scales(problem, stops, settings.score_scale),
        (problem.train.digest, problem.head.digest, problem.seed, settings),
    )

    def head_for(step: float) -> Head:
        chosen = scales[step].cpu()
        return Head(problem.head.weight * chosen[:, None], problem.head.bias * chosen)

    if settings.steps:
        return Fit(head_for(settings.steps), {"steps": settings.steps})
    if untunable := why_not_tunable(problem):
        stop = max(stops)
        return Fit(
            head_for(stop), {"steps": stop}, [default_note(untunable, _LWS_STEPS.name, stop)]
        )
    predict = rescoring(lambda scores, step: scores * scales[step])
    return choose_on_validation(problem, "steps", _LWS_STEPS, problem.head, predict, head_for)


def _learn_scales(
    problem: Problem, stops: Sequence[float], score_scale: float
) -> dict[float, Tensor]:
    """Train LWS's factors with Adam, and return their values after each step in `stops`."""
    device = problem.resources.device
    head = problem.head.to(device)
    draw = BalancedDraw(problem.train.labels, torch.arange(head.classes))
    generator = np.random.default_rng(problem.seed)
    log_scales = torch.zeros(head.classes, device=device, requires_grad=True)
    optimizer = torch.optim.Adam([log_scales], lr=_LWS_RATE)
    snapshots, last = dict[float, Tensor](), int(max(stops))
    for step in range(1, last + 1):
        rows = draw(_LWS_BATCH, generator)
        scores = head.scores(problem.train.features.rows(rows).to(device))
        labels = problem.train.labels[rows].to(device)
        optimizer.zero_grad()
        functional.cross_entropy(scores * (score_scale * log_scales.exp()), labels).backward()
        optimizer.step()
        if step in stops:
            snapshots[step] = log_scales.detach().exp()
        problem.resources.on_progress(step, last)
    return snapshots


def fit_ncm(problem: Problem, settings: NcmSettings) -> Fit:
    """Build the head that predicts the class with the nearest mean."""
    key = ("ncm", problem.train.digest, problem.head.classes)
    head = Head(**problem.resources.cache.stored(key, lambda: _nearest_mean_head(problem)))
    notes = [_LINEAR_NCM, *absent_class_notes(problem.counts > 0)]
    return Fit(suppress_classes(head, problem.counts == 0), notes=notes)


def _nearest_mean_head(problem: Problem) -> dict[str, torch.Tensor]:
    """Compute the weight and bias of the nearest-class-mean classifier."""
    train, counts = problem.train, problem.row_counts
    centre = (counts.double() @ problem.means / len(train)).float()
    sums = torch.zeros_like(problem.means)
    total_length = 0.0
    for span, chunk in train.features.chunks():
        centred = chunk - centre
        lengths = centred.norm(dim=1, keepdim=True).clamp(min=1e-30)
        sums.index_add_(0, train.labels[span], (centred / lengths).double())
        total_length += float(lengths.sum())
    centroids = sums / counts.clamp(min=1)[:, None]
    # The nearest centroid m to x maximises m·x − ‖m‖²/2.
    weight = centroids / max(total_length / len(train), 1e-20)
    bias = -weight @ centre.double() - centroids.square().sum(dim=1) / 2
    return {"weight": weight.float(), "bias": bias.float()}
