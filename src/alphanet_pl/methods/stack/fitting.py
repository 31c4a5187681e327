"""From a problem to stack's head, with validation data or without."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.folds import FOLDS, CrossFit
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.pool import NEVER, Pool
from alphanet_pl.methods.linear.refits import refit_cap
from alphanet_pl.methods.linear.space import some_rows
from alphanet_pl.methods.prior import finished, log_counts, skew_of
from alphanet_pl.methods.settings import StackSettings
from alphanet_pl.methods.stack import terms as names
from alphanet_pl.methods.stack.mixing import Mixing, Piece, by_class
from alphanet_pl.methods.stack.terms import Term, Terms
from alphanet_pl.methods.tuning import lack_of_evidence

_LEAST_VALIDATION = 30
_LEAST_REFIT_CAP = 4
_MOST_ROWS, _MOST_SCORES = 6000, 2**23
# Without validation data, the share of the mixed scores that is the input's own head.
OWN_SHARE = 0.25
_FROM_THE_HEAD = (names.OWN_ROW, names.OWN_BIAS, names.NEIGHBOURS, names.TRAINING_REFIT)


@dataclass(frozen=True, eq=False)
class _Fitted:
    """One stage's terms, and the classes that it had samples of."""

    terms: Mapping[str, Term]
    present: Bool[Tensor, " classes"]


def fit_stack(problem: Problem, settings: StackSettings, without: Collection[str] = ()) -> Fit:
    lack = lack_of_evidence(problem, _LEAST_VALIDATION)
    pool, notes = Pool(problem, borrows=lack is not None), []
    cap = refit_cap(pool) if settings.refit_samples is None else settings.refit_samples
    if settings.refit_samples is None and cap < min(_LEAST_REFIT_CAP, int(problem.counts.max())):
        cap = 0
        notes.append(
            "At this size stack's logistic refit would take minutes, so it was left out. "
            "Set method.refit_samples=8 to have it."
        )
    unused = {*without, *(() if cap else (names.REFIT, names.TRAINING_REFIT))}
    if lack:
        unused |= {*_FROM_THE_HEAD}
        notes.append(
            f"{lack}, so training samples were held out in its place. They are easier than new "
            "ones, so probabilities may be too sure."
        )
    terms = Terms(pool, [name for name in names.TERMS if name not in unused], cap)

    stages = []
    for index in range(FOLDS + 1):
        problem.resources.on_progress(index, FOLDS + 2)
        stage = pool.without(index) if index < FOLDS else pool.whole()
        stages.append(_Fitted(terms.at(stage), stage.counts > 0))
    sizes = torch.tensor([terms.spread(t, stages[-1].present) for t in stages[-1].terms.values()])
    # A term that hardly varies, such as the bias of a head without one, is noise.
    sizes = sizes.where(sizes > 1e-12, torch.inf)
    rarity = -log_counts(problem)
    rarity /= max(float(rarity.std()), 0.5)
    pieces = list(_pieces(pool, stages, sizes))
    numbers = Mixing(pieces, rarity, _usual(terms, sizes), settings.penalty).fit(FOLDS)
    problem.resources.on_progress(FOLDS + 1, FOLDS + 2)

    coefficients = [by_class(each, rarity) for each in numbers]
    *fold_heads, head = (
        pool.space.out_of(_mixed(terms, stage, amounts / sizes[:, None]))
        for stage, amounts in zip(stages, coefficients, strict=True)
    )
    held_out = None if problem.val is None else CrossFit(fold_heads, pool.val_fold)
    head, held_out, chosen = finished(problem, head, held_out, is_tuned=lack is None)
    shown = coefficients[-1].T[problem.splits.few].contiguous()
    return Fit(head, chosen, notes, shown, terms=list(terms.names), held_out=held_out)


def _usual(terms: Terms, sizes: Float[Tensor, " terms"]) -> Float[Tensor, "terms 2"]:
    """What stack is with nothing to go by: the refit as it comes, or else the discriminants."""
    usual = torch.zeros(len(sizes), 2)
    for index, name in enumerate(terms.names):
        if name == names.REFIT:
            usual[index, 0] = sizes[index].nan_to_num(posinf=0.0)
        elif name in names.SHRINKAGES and names.REFIT not in terms.names:
            usual[index, 0] = 1.0
    return usual


def _pieces(pool: Pool, stages: list[_Fitted], sizes: Float[Tensor, " terms"]) -> Iterator[Piece]:
    problem, labels = pool.problem, pool.samples.labels
    present = torch.stack([stage.present for stage in stages])
    rows = ((pool.fold != NEVER) & present[pool.fold, labels]).nonzero()[:, 0]
    if not len(rows):
        return
    rows = rows[some_rows(len(rows), min(_MOST_ROWS, max(1000, _MOST_SCORES // len(present.T))))]
    # The held-out labels' own prior is an offset, so the mix scores as under equal priors.
    if pool.borrows:
        prior = labels[pool.fold != NEVER].bincount(minlength=problem.head.classes).log()
    else:
        prior = skew_of(problem, labels[pool.fold != NEVER]) * log_counts(problem)
    for fold, stage in enumerate(stages[:FOLDS]):
        held = pool.samples.subset(rows[pool.fold[rows] == fold])
        offsets = prior.masked_fill(~stage.present, -torch.inf).clamp(min=-1e4)
        for span, chunk in held.features.chunks(4 * problem.head.classes):
            features = pool.space.features(chunk)
            scores = [
                term.scores(features).div_(size)
                if term.rows is not None
                else (term.scores(features[:1]) / size).expand(len(features), -1)
                for term, size in zip(stage.terms.values(), sizes, strict=True)
            ]
            yield Piece(fold, held.labels[span], scores, offsets)


def _mixed(terms: Terms, stage: _Fitted, amounts: Float[Tensor, "terms classes"]) -> Head:
    weight, bias = torch.zeros_like(terms.own.weight), torch.zeros_like(terms.own.bias)
    for term, amount in zip(stage.terms.values(), amounts, strict=True):
        if term.rows is not None:
            weight.addcmul_(term.rows, amount[:, None])
        if term.biases is not None:
            bias.addcmul_(term.biases, amount)
    if stage.present.all() and not terms.pool.borrows:
        return Head(weight, bias)

    # The input's head on the mix's scale stands in for classes without samples.
    mixed = Term(weight, bias).centred(stage.present)
    own = Term(terms.own.weight, terms.own.bias).centred(stage.present)
    assert own.rows is not None and own.biases is not None  # noqa: PT018
    assert mixed.rows is not None and mixed.biases is not None  # noqa: PT018
    gain = terms.spread(mixed, stage.present) / (terms.spread(own, stage.present) or 1.0)
    share = torch.where(stage.present, OWN_SHARE * terms.pool.borrows, 1.0)
    return Head(
        mixed.rows.lerp(gain * own.rows, share[:, None]),
        mixed.biases.lerp(gain * own.biases, share),
    )
