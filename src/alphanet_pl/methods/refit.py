"""A new head by balanced softmax (Ren et al. 2020), from training and validation samples."""

from alphanet_pl.methods.built_in import RefitSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.cross_fitting import Pool, Refit, refit_cap
from alphanet_pl.methods.linear.terms import never_predicting
from alphanet_pl.methods.selection.folds import CrossFit
from alphanet_pl.methods.selection.prior import Dial, finished
from alphanet_pl.methods.selection.tuning import absent_notes, default_note, why_not_tunable

# On ‖W‖²/2 beside the summed loss, for features of unit length.
DEFAULT_PENALTY = 0.1
_WEAKER, _STRONGER = (0.03, 0.01, 0.003), (0.3, 1.0, 3.0)
_LEAST_CAP = 4


def fit_refit(problem: Problem, settings: RefitSettings) -> Fit:
    pool, lack, notes = Pool(problem), why_not_tunable(problem), []
    cap = settings.samples or max(_LEAST_CAP, refit_cap(pool))
    penalty = settings.penalty or DEFAULT_PENALTY
    first = Refit.of(pool, pool.training, cap, penalty)
    if settings.penalty is None and lack:
        notes.append(default_note(lack, "method.penalty", penalty))
    elif settings.penalty is None:
        first, penalty = _tuned(pool, cap, first)

    heads = []
    for stage in pool.stages():
        refit = (
            first if stage is pool.training else Refit.of(pool, stage, cap, penalty, start=first)
        )
        heads.append(never_predicting(refit.head, stage.counts == 0))
    head, held_out, chosen = finished(problem, *pool.cross_fit(heads), is_tuned=lack is None)
    notes += absent_notes(stage.counts)
    return Fit(head, {"penalty": penalty, **chosen}, notes, held_out=held_out)


def _tuned(pool: Pool, cap: int, first: Refit) -> tuple[Refit, float]:
    """From the default penalty, walk either way while a fit to training data does better."""
    problem, val = pool.problem, pool.problem.val
    assert val is not None

    def merit(refit: Refit) -> float:
        head = pool.space.out_of(never_predicting(refit.head, problem.counts == 0))
        alone = CrossFit([head], val.labels.new_zeros(len(val)))
        return float(Dial.of(problem, val, alone).merits().max())

    best, refit, penalty = merit(first), first, DEFAULT_PENALTY
    for penalties in (_WEAKER, _STRONGER):
        for tried in penalties:
            candidate = Refit.of(pool, pool.training, cap, tried, start=refit)
            if (value := merit(candidate)) <= best:
                break
            best, refit, penalty = value, candidate, tried
        if refit is not first:
            break
    return refit, penalty
