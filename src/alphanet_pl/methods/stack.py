"""Stack: a weighted sum of linear heads, with weights that are fitted to held-out scores.

A class's coefficient for a term is a + b × its rarity, so there are two numbers a term.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.built_in import StackSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.cross_fitting import Pool, Refit, Stage, refit_cap
from alphanet_pl.methods.linear.sampled_softmax import draw_rivals, fit_in_rounds
from alphanet_pl.methods.linear.scaling import some_rows
from alphanet_pl.methods.linear.solver import FLOOR
from alphanet_pl.methods.linear.terms import Term, discriminant_rows
from alphanet_pl.methods.selection.prior import finished, log_counts, skew_of
from alphanet_pl.methods.selection.tuning import why_not_tunable
from alphanet_pl.system.products import inner_products

CONSTANT, OWN_ROW, OWN_BIAS = "constant", "own row", "own bias"
NEIGHBOURS, REFIT, TRAINING_REFIT = "neighbours' rows", "refit", "refit on training data"
SHRINKAGES = {"sharp discriminant": 0.1, "smooth discriminant": 0.8}
TERMS = (CONSTANT, OWN_ROW, OWN_BIAS, NEIGHBOURS, *SHRINKAGES, REFIT, TRAINING_REFIT)
REFIT_PENALTY, REFIT_PULL = 0.2, 8.0
_NEIGHBOURS = 5
_PROBE_ROWS = 512


@dataclass(frozen=True, eq=False)
class Terms:
    """`cap` is the refit's samples a class."""

    pool: Pool
    names: Collection[str]
    cap: int

    def at(self, stage: Stage) -> dict[str, Term]:
        found = dict(self._fixed)
        for name, shrinkage in SHRINKAGES.items():
            if name in self.names:
                found[name] = Term(discriminant_rows(stage.means, self.pool.spectrum, shrinkage))
        if REFIT in self.names:
            first = self._training_refit
            head = (first if stage is self.pool.training else self._refit(stage, first)).head
            found[REFIT] = Term(head.weight, head.bias)
        return {
            name: found[name] if name == CONSTANT else found[name].centred(stage.counts > 0)
            for name in self.names
        }

    @cached_property
    def _own_head(self) -> Head:
        return self.pool.space.into(self.pool.problem.head)

    @property
    def own(self) -> Term:
        return Term(self._own_head.weight, self._own_head.bias)

    @cached_property
    def probe(self) -> Float[Tensor, "probe width"]:
        train = self.pool.problem.train
        return self.pool.space.features(train.features.rows(some_rows(len(train), _PROBE_ROWS)))

    def spread(self, term: Term, among: Bool[Tensor, " classes"]) -> float:
        """The typical size of a term's scores."""
        return float(term.scores(self.probe)[:, among].double().square().mean().sqrt())

    @cached_property
    def _fixed(self) -> dict[str, Term]:
        own = self._own_head
        found = {
            CONSTANT: Term(biases=torch.ones(own.classes)),
            OWN_ROW: Term(own.weight),
            OWN_BIAS: Term(biases=own.bias),
        }
        if NEIGHBOURS in self.names:
            nearest = self._nearest()
            rows = functional.embedding_bag(nearest, own.weight, mode="mean")
            found[NEIGHBOURS] = Term(rows, own.bias[nearest].mean(dim=1))
        if TRAINING_REFIT in self.names:
            found[TRAINING_REFIT] = Term(
                self._training_refit.head.weight, self._training_refit.head.bias
            )
        return found

    def _nearest(self) -> Int[Tensor, "classes nearest"]:
        """By the angle between whitened class means."""
        training = self.pool.training
        rows, means = discriminant_rows(training.means, self.pool.spectrum, 0.5), training.means
        lengths = (rows * means).sum(dim=1).clamp(min=1e-20)
        count, nearest = max(1, min(_NEIGHBOURS, int((training.counts > 0).sum()) - 1)), []
        for classes in torch.arange(len(rows)).split(1024):
            cosines = inner_products(rows[classes], means).div_(lengths)
            cosines[:, training.counts == 0] = -torch.inf
            cosines[torch.arange(len(classes)), classes] = -torch.inf
            nearest.append(cosines.topk(count).indices)
        return torch.cat(nearest)

    @cached_property
    def _training_refit(self) -> Refit:
        return self._refit(self.pool.training, None)

    def _refit(self, stage: Stage, start: Refit | None) -> Refit:
        return Refit.of(self.pool, stage, self.cap, REFIT_PENALTY, REFIT_PULL, start)


_NEWTON_STEPS = 25


@dataclass(frozen=True, eq=False)
class Piece:
    """Held-out samples of one fold, with each term's scores at unit size."""

    fold: int
    labels: Int[Tensor, " n"]
    scores: Sequence[Float[Tensor, "n classes"]]
    offsets: Float[Tensor, " classes"]


@dataclass(frozen=True, eq=False)
class RivalTable:
    """Rival 0 is the sample's own class, and values are differences from it."""

    values: Float[Tensor, "n rivals numbers"]
    offsets: Float[Tensor, "n rivals"]
    fold: Int[Tensor, " n"]

    def without(self, fold: int) -> "RivalTable":
        kept = self.fold != fold
        return RivalTable(self.values[kept], self.offsets[kept], self.fold[kept])

    def loss(self, numbers: Float[Tensor, " numbers"]) -> float:
        return float((self.values @ numbers + self.offsets).logsumexp(dim=1).double().sum())


@dataclass(frozen=True, eq=False)
class Mixing:
    """`penalty` draws the numbers toward `usual`, and counts for less with more samples."""

    pieces: Sequence[Piece]
    rarity: Float[Tensor, " classes"]
    usual: Float[Tensor, "terms 2"]
    penalty: float

    def fit(self, folds: int) -> list[Float[Tensor, "terms 2"]]:
        """The numbers without each fold in turn, and last those from all samples."""
        if not self.pieces:
            return [self.usual] * (folds + 1)
        numbers, table = fit_in_rounds(self.usual.flatten(), self._table_at, self._newton)
        by_fold = [self._newton(table.without(fold), numbers)[0] for fold in range(folds)]
        return [each.view(-1, 2) for each in (*by_fold, numbers)]

    def _table_at(self, numbers: Tensor) -> tuple[RivalTable, float]:
        coefficients = by_class(numbers.view(-1, 2), self.rarity)
        generator, loss = torch.Generator().manual_seed(0), self._prior(numbers)
        values, offsets, folds = [], [], []
        for piece in self.pieces:
            scores = piece.offsets.repeat(len(piece.labels), 1)
            for term, amounts in zip(piece.scores, coefficients, strict=True):
                scores.addcmul_(term, amounts)
            loss -= float(scores.log_softmax(dim=1).gather(1, piece.labels[:, None]).double().sum())
            rivals, log_weights = draw_rivals(scores, piece.labels, generator)
            terms = torch.stack([term.gather(1, rivals) for term in piece.scores], dim=2)
            both = torch.stack([terms, terms * self.rarity[rivals, None]], dim=3).flatten(2)
            values.append(both - both[:, :1])
            offsets.append(log_weights + piece.offsets[rivals] - piece.offsets[piece.labels, None])
            folds.append(torch.full_like(piece.labels, piece.fold))
        table = RivalTable(torch.cat(values), torch.cat(offsets), torch.cat(folds))
        return table, loss / len(table.fold)

    def _prior(self, numbers: Tensor) -> float:
        return self.penalty * float((numbers - self.usual.flatten()).square().sum())

    def _newton(self, table: RivalTable, numbers: Tensor) -> tuple[Tensor, float]:
        first = loss = table.loss(numbers) + self._prior(numbers)
        for _ in range(_NEWTON_STEPS):
            logs = (table.values @ numbers + table.offsets).log_softmax(dim=1)
            chances = logs.clamp_(min=FLOOR).exp_()
            means = (chances[:, None] @ table.values)[:, 0]
            spread = (table.values - means[:, None]).mul_(chances.sqrt_()[..., None]).flatten(0, 1)
            hessian = inner_products(spread.T, spread.T).double()
            hessian.diagonal().mul_(1 + 1e-5).add_(2 * self.penalty)
            gradient = means.sum(dim=0) + 2 * self.penalty * (numbers - self.usual.flatten())
            step = torch.linalg.solve(hessian, gradient.double()).float()
            if not float(step @ gradient) > 0.01:
                break
            for _halving in range(20):
                if (tried := table.loss(numbers - step) + self._prior(numbers - step)) < loss:
                    numbers, loss = numbers - step, tried
                    break
                step /= 2
        return numbers, (first - loss) / max(len(table.fold), 1)


def by_class(
    numbers: Float[Tensor, "terms 2"], rarity: Float[Tensor, " classes"]
) -> Float[Tensor, "terms classes"]:
    return numbers[:, :1] + numbers[:, 1:] * rarity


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
    pool, lack, notes = Pool(problem), why_not_tunable(problem, _LEAST_VALIDATION), []
    cap = refit_cap(pool) if settings.refit_samples is None else settings.refit_samples
    if settings.refit_samples is None and cap < min(_LEAST_REFIT_CAP, int(problem.counts.max())):
        cap, notes = 0, [_NO_REFIT]
    unused = {*without, *(() if cap else (REFIT, TRAINING_REFIT))}
    if lack:
        unused |= {NEIGHBOURS, TRAINING_REFIT, *(SHRINKAGES if cap else ())}
        notes.append(
            f"{lack}, so stack used its default mix, and its probabilities were not calibrated."
        )
    terms = Terms(pool, [name for name in TERMS if name not in unused], cap)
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
    if REFIT in size:
        new = {REFIT: 1.0}
    else:
        new = {name: 1 / max(size[name], 1e-12) for name in SHRINKAGES if name in size}
    own = {name: 1.0 for name in (OWN_ROW, OWN_BIAS) if name in size}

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
        usual[index, 1] = OWN_SHARE * leaning * (name == CONSTANT)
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
