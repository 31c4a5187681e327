"""From a problem to stack's head, with validation data or without."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.pool import Pool
from alphanet_pl.methods.linear.refits import refit_cap
from alphanet_pl.methods.linear.space import some_rows
from alphanet_pl.methods.linear.term import Term
from alphanet_pl.methods.prior import finished, log_counts, skew_of
from alphanet_pl.methods.settings import StackSettings
from alphanet_pl.methods.stack import terms as names
from alphanet_pl.methods.stack.mixing import Mixing, Piece, by_class
from alphanet_pl.methods.stack.terms import Terms
from alphanet_pl.methods.tuning import lack_of_evidence

OWN_SHARE = 1 / 3
_LEAST_VALIDATION = 30
_LEAST_REFIT_CAP = 4
_MOST_ROWS, _MOST_SCORES = 6000, 2**23
_NO_REFIT = (
    "At this size stack's logistic refit would take minutes, so it was left out. "
    "Set method.refit_samples=8 to have it."
)


@dataclass(frozen=True, eq=False)
class _Fitted:
    """One stage's terms, and the classes that it had samples of."""

    terms: Mapping[str, Term]
    present: Bool[Tensor, " classes"]


def fit_stack(problem: Problem, settings: StackSettings, without: Collection[str] = ()) -> Fit:
    pool, lack, notes = Pool(problem), lack_of_evidence(problem, _LEAST_VALIDATION), []
    cap = refit_cap(pool) if settings.refit_samples is None else settings.refit_samples
    if settings.refit_samples is None and cap < min(_LEAST_REFIT_CAP, int(problem.counts.max())):
        cap, notes = 0, [_NO_REFIT]
    unused = {*without, *(() if cap else (names.REFIT, names.TRAINING_REFIT))}
    if lack:
        unused |= {names.NEIGHBOURS, names.TRAINING_REFIT, *(names.SHRINKAGES if cap else ())}
        notes.append(
            f"{lack}, so stack used its default mix, and its probabilities were not calibrated."
        )
    terms = Terms(pool, [name for name in names.TERMS if name not in unused], cap)
    stages = [_Fitted(terms.at(stage), stage.counts > 0) for stage in pool.stages()]
    sizes = torch.tensor([terms.spread(t, stages[-1].present) for t in stages[-1].terms.values()])
    rarity = -log_counts(problem)
    rarity /= max(float(rarity.std()), 0.5)
    usual = _usual(terms, stages[-1], sizes, rarity)

    # A term that does not vary, such as the bias of a head without one, has no coefficient.
    sizes = sizes.where(sizes > 1e-12, torch.inf)
    pieces = [] if lack else list(_pieces(pool, stages[:-1], sizes))
    numbers = Mixing(pieces, rarity, usual, settings.penalty).fit(len(stages) - 1)
    coefficients = [by_class(each, rarity) for each in numbers]
    heads = [
        _mixed(terms, stage, amounts / sizes[:, None])
        for stage, amounts in zip(stages, coefficients, strict=True)
    ]
    head, held_out, chosen = finished(problem, *pool.cross_fit(heads), is_tuned=lack is None)
    shown = coefficients[-1].T[problem.splits.few].contiguous()
    return Fit(head, chosen, notes, shown, terms=list(terms.names), held_out=held_out)


def _usual(
    terms: Terms, stage: _Fitted, sizes: Float[Tensor, " terms"], rarity: Float[Tensor, " classes"]
) -> Float[Tensor, "terms 2"]:
    """The mix with nothing to go by: the refit, or else the discriminants, and the input's head.

    That head is put on their scale, and its leaning to frequent classes on their level.
    """
    present, size = stage.present, dict(zip(terms.names, sizes.tolist(), strict=True))
    if names.REFIT in size:
        new = {names.REFIT: 1.0}
    else:
        new = {name: 1 / max(size[name], 1e-12) for name in names.SHRINKAGES if name in size}
    own = {name: 1.0 for name in (names.OWN_ROW, names.OWN_BIAS) if name in size}

    def total(amounts: Mapping[str, float]) -> Term:
        return Term.total((stage.terms[name], amount) for name, amount in amounts.items())

    gain = terms.spread(total(new), present) / max(terms.spread(total(own), present), 1e-12)
    own = dict.fromkeys(own, gain)
    # Features are centred on the mean of the class means, where a bias is a class's mean score.
    gaps, rarity = (total(new).bias() - total(own).bias()) * present, rarity * present
    leaning = float((gaps * rarity).sum() / rarity.square().sum().clamp(min=1e-6))
    usual = torch.zeros(len(size), 2)
    for index, name in enumerate(size):
        usual[index, 0] = size[name] * (
            (1 - OWN_SHARE) * new.get(name, 0.0) + OWN_SHARE * own.get(name, 0.0)
        )
        usual[index, 1] = OWN_SHARE * leaning * (name == names.CONSTANT)
    return usual


def _pieces(pool: Pool, stages: list[_Fitted], sizes: Float[Tensor, " terms"]) -> Iterator[Piece]:
    problem, val = pool.problem, pool.problem.val
    assert val is not None
    rows = torch.stack([stage.present for stage in stages])[pool.fold, val.labels].nonzero()[:, 0]
    most = min(_MOST_ROWS, max(1000, _MOST_SCORES // problem.head.classes))
    rows = rows[some_rows(len(rows), most)]
    # The validation labels' own prior is an offset, so the mix scores as under equal priors.
    prior = skew_of(problem, val.labels) * log_counts(problem)
    for fold, stage in enumerate(stages):
        held = val.subset(rows[pool.fold[rows] == fold])
        for span, chunk in held.features.chunks(4 * problem.head.classes):
            features = pool.space.features(chunk)
            scores = [
                Term.total([(term, 1 / float(size))]).scores(features)
                for term, size in zip(stage.terms.values(), sizes, strict=True)
            ]
            yield Piece(fold, held.labels[span], scores, prior.masked_fill(~stage.present, -1e4))


def _mixed(terms: Terms, stage: _Fitted, amounts: Float[Tensor, "terms classes"]) -> Head:
    mixed = Term.total(zip(stage.terms.values(), amounts, strict=True))
    if not stage.present.all():
        # For a class without samples, the input's head on the mix's scale is all there is.
        mixed, own = mixed.centred(stage.present), terms.own.centred(stage.present)
        gain = terms.spread(mixed, stage.present) / max(terms.spread(own, stage.present), 1e-12)
        mixed = Term.total([(mixed, stage.present.float()), (own, gain * ~stage.present)])
    assert mixed.rows is not None
    return Head(mixed.rows, mixed.bias())
