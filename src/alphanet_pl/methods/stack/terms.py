"""The heads that stack mixes."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.linear.discriminant import discriminant_rows
from alphanet_pl.methods.linear.pool import Pool, Stage
from alphanet_pl.methods.linear.refits import Refit
from alphanet_pl.methods.linear.space import some_rows
from alphanet_pl.methods.linear.term import Term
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
