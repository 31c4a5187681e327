"""A new head by balanced softmax (Ren et al. 2020), from training and validation samples."""

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.folds import FOLDS, CrossFit
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.discriminant import never_predicting
from alphanet_pl.methods.linear.pool import Pool, Stage
from alphanet_pl.methods.linear.refits import Refit, refit_cap
from alphanet_pl.methods.prior import Dial, finished
from alphanet_pl.methods.settings import RefitSettings
from alphanet_pl.methods.tuning import absent_notes, default_note, lack_of_evidence

# On ‖W‖²/2 beside the summed loss, for features of unit length.
PENALTIES = (0.3, 0.1, 0.03, 0.01, 0.003)
DEFAULT_PENALTY = 0.1
_LEAST_CAP = 4


def fit_refit(problem: Problem, settings: RefitSettings) -> Fit:
    pool, lack, val = Pool(problem, borrows=False), lack_of_evidence(problem), problem.val
    cap, notes = settings.samples or max(_LEAST_CAP, refit_cap(pool)), []

    def head_of(refit: Refit, stage: Stage) -> Head:
        return pool.space.out_of(never_predicting(refit.head, stage.counts == 0))

    penalty = settings.penalty or (DEFAULT_PENALTY if lack else PENALTIES[0])
    core = Refit.of(pool, pool.core, cap, penalty)
    if settings.penalty is None and lack:
        notes.append(default_note(lack, "method.penalty", penalty))
    elif settings.penalty is None and val is not None:

        def merit(refit: Refit) -> float:
            alone = CrossFit([head_of(refit, pool.core)], val.labels.new_zeros(len(val)))
            return float(Dial.of(problem, val, alone).merits().max())

        best = merit(core)
        for weaker in PENALTIES[1:]:
            candidate = Refit.of(pool, pool.core, cap, weaker, start=core)
            if (value := merit(candidate)) <= best:
                break
            core, penalty, best = candidate, weaker, value

    heads, stage = [], pool.core
    for index in range(FOLDS + 1) if val is not None else ():
        problem.resources.on_progress(index, FOLDS + 1)
        stage = pool.without(index) if index < FOLDS else pool.whole()
        heads.append(head_of(Refit.of(pool, stage, cap, penalty, start=core), stage))
    head = heads.pop() if heads else head_of(core, stage)
    held_out = CrossFit(heads, pool.val_fold) if heads else None
    head, held_out, chosen = finished(problem, head, held_out, is_tuned=lack is None)
    notes += absent_notes(stage.counts)
    return Fit(head, {"penalty": penalty, **chosen}, notes, held_out=held_out)
