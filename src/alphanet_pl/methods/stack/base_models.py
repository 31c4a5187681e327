"""The linear terms that stack adds up: the input head, discriminants and refits."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import estimate_score_scale, log_mean_probabilities, subsample_rows
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.methods.linear.cross_fitting import CrossFitData, FoldTrainingSet, refit_head
from alphanet_pl.methods.linear.terms import Term, discriminant_rows
from alphanet_pl.system.products import inner_products

CONSTANT, OWN_ROW, OWN_BIAS = "constant", "own row", "own bias"
NEIGHBOURS, REFIT, TRAINING_REFIT = "neighbours' rows", "refit", "refit on training data"
SHRINKAGES = {"sharp discriminant": 0.1, "smooth discriminant": 0.8}
TERMS = (CONSTANT, OWN_ROW, OWN_BIAS, NEIGHBOURS, *SHRINKAGES, REFIT, TRAINING_REFIT)
# Without training data, the input head's rows stand in for the class means.
OWN_PRIOR, UNIT_ROW, UPDATED_ROW = "own prior", "unit row", "unit row plus samples"
TERMS_WITHOUT_TRAINING = (CONSTANT, OWN_ROW, OWN_BIAS, OWN_PRIOR, UNIT_ROW, UPDATED_ROW)
# With a sigmoid for each label, a score's level matters as well as its rank.
LOG_ODDS = "log odds"
LENGTHS = {name: f"length of the {name}" for name in SHRINKAGES}
MULTILABEL_TERMS = (CONSTANT, LOG_ODDS, OWN_ROW, OWN_BIAS, *SHRINKAGES, *LENGTHS.values(), REFIT)
REFIT_PENALTY, MULTILABEL_REFIT_PENALTY, REFIT_ANCHOR_LENGTH = 0.2, 1.0, 8.0
_NEIGHBOURS = 5
_SCALE_ROWS = 512


@dataclass(frozen=True, eq=False)
class FittedTerms:
    """The terms fitted on one training set, by name, and a mask of the classes that it has."""

    terms: Mapping[str, Term]
    present: Bool[Tensor, " classes"]


@dataclass(frozen=True, eq=False)
class BaseModels:
    """Fits the terms in `names` on any training set. Refits use at most `cap` samples a class."""

    data: CrossFitData
    names: Collection[str]
    cap: int
    refit_penalty: float = REFIT_PENALTY
    anchor_length: float = REFIT_ANCHOR_LENGTH

    def fit(self, training: FoldTrainingSet) -> FittedTerms:
        """Fit each term for scaled features. For a softmax, also centre it over the classes."""
        found, present = dict(self._fold_independent), training.present
        for name, shrinkage in SHRINKAGES.items():
            if name in self.names:
                rows = discriminant_rows(training.means, self.data.covariance, shrinkage)
                found[name] = Term(rows)
                if LENGTHS[name] in self.names:
                    found[LENGTHS[name]] = Term(biases=(rows * training.means).sum(dim=1))
        if REFIT in self.names:
            first = self._training_refit
            head = first if training is self.data.train_only else self._refit(training, first)
            found[REFIT] = Term.of(head)
        if LOG_ODDS in self.names:
            shares = (training.counts + 0.5) / (len(training.samples) + 1)
            found[LOG_ODDS] = Term(biases=shares.logit())
        if (added := present & self.data.problem.is_new).any():
            own = self._fill_in(self._scaled_head, training, added)
            found |= {OWN_ROW: Term(own.weight), OWN_BIAS: Term(biases=own.bias)}
        if UPDATED_ROW in self.names:
            present = torch.ones_like(present)
            found |= self._from_input_rows(training)
        terms = {
            name: found[name] if name == CONSTANT else self.centred(found[name], present)
            for name in self.names
        }
        return FittedTerms(terms, present)

    def centred(self, term: Term, among: Bool[Tensor, " classes"]) -> Term:
        """Remove the part of a term that all classes share, if the task ignores that part."""
        return term if self.data.problem.task is MULTILABEL else term.centred(among)

    @property
    def input_head(self) -> Term:
        """The input's head, for scaled features."""
        return Term.of(self._scaled_head)

    def score_scale(self, term: Term, among: Bool[Tensor, " classes"]) -> float:
        """Measure the root mean square of a term's scores for those classes."""
        return float(term.scores(self._some_features)[:, among].double().square().mean().sqrt())

    def _from_input_rows(self, training: FoldTrainingSet) -> dict[str, Term]:
        """Build the terms that treat each row of the input head as one sample of its class."""
        own = self.centred(self.input_head, torch.ones_like(training.present))
        assert own.rows is not None
        rows = functional.normalize(own.rows)
        updated = functional.normalize(rows + training.means * training.weights[:, None])
        prior = log_mean_probabilities(self.data.problem.head, training.samples, self.input_scale)
        return {OWN_PRIOR: Term(biases=prior), UNIT_ROW: Term(rows), UPDATED_ROW: Term(updated)}

    @cached_property
    def input_scale(self) -> float:
        """The factor that calibrates the input head, if there are only validation samples."""
        return estimate_score_scale(self.data.problem.head, self.data.reference)

    @cached_property
    def _scaled_head(self) -> Head:
        """The input head for scaled features, with rows for classes that only have descriptions."""
        head = self.data.scaler.transform_head(self.data.problem.head)
        return self._fill_in(head, self.data.train_only, self.data.train_only.present)

    def _fill_in(
        self, head: Head, training: FoldTrainingSet, among: Bool[Tensor, " classes"]
    ) -> Head:
        """Replace the rows of the classes in `among` that have no training samples.

        The input head would never predict such a class. It gets its discriminant row, matched in
        scale and offset to the rarest trained classes.
        """
        counts = self.data.train_only.counts
        trained = counts > 0
        if not (new := among & ~trained).any():
            return head
        rarest = trained & (counts <= counts[trained].float().quantile(0.25))
        rows = discriminant_rows(training.means, self.data.covariance, 0.5)
        own, fitted = (Term(each).centred(trained) for each in (head.weight, rows))
        gain = self.score_scale(own, rarest) / max(self.score_scale(fitted, rarest), 1e-12)
        level = (head.weight - gain * rows)[trained].mean(dim=0)
        weight = torch.where(new[:, None], gain * rows + level, head.weight)
        return Head(weight, head.bias.masked_fill(new, float(head.bias[rarest].mean())))

    @cached_property
    def _some_features(self) -> Float[Tensor, "rows width"]:
        train = self.data.reference
        rows = subsample_rows(len(train), _SCALE_ROWS)
        return self.data.scaler.transform(train.features.rows(rows))

    @cached_property
    def _fold_independent(self) -> dict[str, Term]:
        own = self._scaled_head
        found = {
            CONSTANT: Term(biases=torch.ones(own.classes)),
            OWN_ROW: Term(own.weight),
            OWN_BIAS: Term(biases=own.bias),
        }
        if NEIGHBOURS in self.names:
            nearest = self._nearest_classes()
            rows = functional.embedding_bag(nearest, own.weight, mode="mean")
            found[NEIGHBOURS] = Term(rows, own.bias[nearest].mean(dim=1))
        if TRAINING_REFIT in self.names:
            found[TRAINING_REFIT] = Term.of(self._training_refit)
        return found

    def _nearest_classes(self) -> Int[Tensor, "classes nearest"]:
        """Find each class's nearest classes, by the angle between whitened class means."""
        training = self.data.train_only
        rows, means = discriminant_rows(training.means, self.data.covariance, 0.5), training.means
        lengths = (rows * means).sum(dim=1).clamp(min=1e-20)
        count, nearest = max(1, min(_NEIGHBOURS, int(training.present.sum()) - 1)), []
        for classes in torch.arange(len(rows)).split(1024):
            cosines = inner_products(rows[classes], means).div_(lengths)
            cosines[:, ~training.present] = -torch.inf
            cosines[torch.arange(len(classes)), classes] = -torch.inf
            nearest.append(cosines.topk(count).indices)
        return torch.cat(nearest)

    @cached_property
    def _training_refit(self) -> Head:
        return self._refit(self.data.train_only, None)

    def _refit(self, training: FoldTrainingSet, start: Head | None) -> Head:
        penalty, anchor_length = self.refit_penalty, self.anchor_length
        return refit_head(self.data, training, self.cap, penalty, anchor_length, start)
