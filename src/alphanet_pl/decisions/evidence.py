"""What a run keeps of its scores, so that rules can be made and measured without its features.

It is a few numbers for each validation and test sample, and never grows as samples × classes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.class_groups import GROUPS
from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.head import Head, Scorer
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL
from alphanet_pl.decisions.calibration import Calibration, softmax_
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

Average = Literal["macro", "micro"]
AVERAGES: tuple[Average, ...] = get_args(Average)
FORMAT = 1
# The label of a sample whose class the head lacks, or of a wrongly predicted tag.
NO_CLASS = -1

_PREFIX = "decisions."
# All out-of-fold probabilities are kept up to this number, and beyond it each sample's best ones.
_MAX_PROBABILITIES, _CLASSES_KEPT = 2**20, 64
# Thresholds are rounded down to the first 16 bits of a float32, which changes them by under 1%.
# A histogram of those bits then gives the exact set sizes for every threshold.
_DROPPED_BITS = 16
_N_BINS = (int(np.float32(1).view(np.int32)) >> _DROPPED_BITS) + 1


class Answers(NamedTuple):
    """A head's answers on a split: one for each sample or, if multilabel, each predicted tag."""

    labels: Array
    predictions: Array
    confidence: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """A summary of a head's out-of-fold validation scores and of its test scores."""

    tensors: Mapping[str, Tensor]

    @classmethod
    def from_details(cls, details: Mapping[str, Any]) -> "Evidence | None":
        """Read it from a run's details. Return None if the run did not keep it."""
        own = (key for key in details if key.startswith(_PREFIX))
        tensors = {key.removeprefix(_PREFIX): torch.as_tensor(details[key]) for key in own}
        if tensors and int(tensors["format"]) > FORMAT:
            raise InputError("This run's scores were saved by a later alphanet_pl. Upgrade it.")
        return cls(tensors) if tensors else None

    @classmethod
    def collect(
        cls,
        bundle: Bundle,
        head: Head,
        out_of_fold: CrossFit,
        calibration: Calibration,
        device: torch.device,
    ) -> "Evidence":
        """Score the validation and the test samples once each, in batches."""
        val, test, is_multilabel = bundle.val, bundle.test, bundle.task is MULTILABEL
        assert val is not None
        groups = torch.tensor([GROUPS.index(group) for group in bundle.splits.groups])
        sizes, kept = _SetSizes(calibration, groups), _KeptProbabilities(val, head.classes)
        tensors = {
            "format": torch.tensor(FORMAT),
            "is_multilabel": torch.tensor(int(is_multilabel)),
            "groups": groups,
            "scale": torch.tensor(calibration.scale, dtype=torch.float64),
            "offsets": calibration.offsets,
            "prevalence": calibration.prevalence,
        }
        splits: dict[str, tuple[Scorer, list[Samples | None]]] = {"val": (out_of_fold, [val])}
        if test is not None:
            splits["test"] = head, [test, bundle.unknown_test]
        summarise = _summarise_tags if is_multilabel else _summarise_samples
        for split, (scorer, pieces) in splits.items():
            batches = []
            for samples in filter(None, pieces):
                for rows, placed in scorer.score_batches(samples, device):
                    scores, targets = placed.cpu(), samples.targets(rows)
                    probabilities = calibration.probabilities(scores)
                    batches.append(summarise(scores, probabilities, targets))
                    if not is_multilabel and (split == "test" or test is None):
                        sizes.add(probabilities, batches[-1]["labels"])
                    if split == "val":
                        # These are the probabilities that `predict_proba` gives.
                        kept.add(rows, probabilities if is_multilabel else softmax_(scores))
            tensors |= {
                f"{split}.{k}": torch.cat([each[k] for each in batches]) for k in batches[0]
            }
        if not is_multilabel:
            own_scores = np.concatenate([cls(tensors).conformity("val", a) for a in AVERAGES])
            tensors |= sizes.at(torch.from_numpy(own_scores))
        return cls(tensors | kept.tensors())

    def as_details(self) -> dict[str, Tensor]:
        """Return the entries that a run stores in details.safetensors."""
        return {
            _PREFIX + name: (each.int() if each.dtype == torch.long else each).contiguous()
            for name, each in self.tensors.items()
        }

    @property
    def split(self) -> str:
        """The split on which rules are measured: test, or validation if there is no test data."""
        return "test" if "test.labels" in self.tensors else "val"

    @property
    def is_multilabel(self) -> bool:
        """Whether samples have any number of labels. There are no prediction sets then."""
        return bool(self.tensors.get("is_multilabel"))

    @property
    def groups(self) -> Array:
        """Each class's group, as an index into `GROUPS`."""
        return self.tensors["groups"].numpy()

    @cached_property
    def calibration(self) -> Calibration:
        """The map from the head's scores to calibrated probabilities."""
        found, task = self.tensors, MULTILABEL if self.is_multilabel else SINGLE_LABEL
        return Calibration(float(found["scale"]), found["offsets"], found["prevalence"], task)

    def answers(self, split: str) -> Answers:
        """Return the head's answers on a split, with their calibrated probabilities."""
        return Answers(*(self.tensors[f"{split}.{name}"].numpy() for name in Answers._fields))

    def conformity(self, split: str, average: Average) -> Array:
        """Return the highest threshold at which each sample's set would hold its class."""
        labels = self.tensors[f"{split}.labels"].long()
        own = self.tensors[f"{split}.label_probability"]
        bins = _bins(own / divisors(self.calibration, average)[labels])
        return (bins << _DROPPED_BITS).view(torch.float32).where(labels != NO_CLASS, -1).numpy()

    def total_set_sizes(self, average: Average, threshold: float) -> Array:
        """Sum the sizes of the sets on `split`, by the samples' class group and then for unknowns.

        The threshold must be 0 or one of the validation samples' conformity scores.
        """
        index = np.searchsorted(self.tensors["thresholds"].numpy(), np.float32(threshold))
        return self.tensors["set_sizes"][AVERAGES.index(average), :, index].numpy()

    @property
    def validation_rows(self) -> Array:
        """Each validation sample's index among the rows that the user gave."""
        return self.tensors["val.rows"].long().numpy()

    def held_out_probabilities(self) -> Array:
        """Build the array of validation samples × classes, in the samples' order."""
        kept = self.tensors["val.probabilities"].double()
        if "val.kept_classes" not in self.tensors:
            return kept.numpy()
        whole = self.tensors["val.rest"].double()[:, None].repeat(1, len(self.groups))
        return whole.scatter_(1, self.tensors["val.kept_classes"].long(), kept).numpy()


def divisors(calibration: Calibration, average: Average) -> Float[Tensor, " classes"]:
    """Return what each class's probability is divided by before it is compared with a threshold.

    For "macro" it is how many times more common the class is than the rarest one. This is the
    prevalence-adjusted softmax of Ding et al. 2025.
    """
    prevalence = calibration.prevalence
    return prevalence / prevalence.min() if average == "macro" else torch.ones_like(prevalence)


def _summarise_samples(scores: Tensor, probabilities: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Keep each sample's answer, and the probabilities of that answer and of its label."""
    labels = labels.where(labels < scores.shape[1], NO_CLASS)
    predictions = torch.from_numpy(scores.numpy().argmax(axis=1))
    return {
        "labels": labels,
        "predictions": predictions,
        "confidence": probabilities.gather(1, predictions[:, None])[:, 0],
        "label_probability": probabilities.gather(1, labels.relu()[:, None])[:, 0],
    }


def _summarise_tags(scores: Tensor, probabilities: Tensor, truth: Tensor) -> dict[str, Tensor]:
    """Keep each tag that a multilabel head predicts, with its probability."""
    rows, tags = MULTILABEL.decide(scores).nonzero().T
    labels = tags.where(truth[rows, tags], NO_CLASS)
    return {"labels": labels, "predictions": tags, "confidence": probabilities[rows, tags]}


def _bins(values: Float[Tensor, "*shape"]) -> Int[Tensor, "*shape"]:
    """Number values from 0 to 1 by their leading bits, which sort as the values do."""
    return values.view(torch.int32) >> _DROPPED_BITS


class _SetSizes:
    """Histograms of all classes' conformity scores, by average and by the sample's class group."""

    def __init__(self, calibration: Calibration, groups: Int[Tensor, " classes"]) -> None:
        self._divisors = divisors(calibration, "macro")
        # The last entry is for NO_CLASS.
        self._starts = torch.cat([groups, torch.tensor([len(GROUPS)])]).int() * _N_BINS
        self._counts = np.zeros((len(AVERAGES), (len(GROUPS) + 1) * _N_BINS))

    def add(self, probabilities: Float[Tensor, "n classes"], labels: Int[Tensor, " n"]) -> None:
        """Count a batch of samples."""
        for counts, values in zip(
            self._counts, (probabilities / self._divisors, probabilities), strict=True
        ):
            bins = _bins(values).add_(self._starts[labels, None]).flatten()
            counts += bins.bincount(minlength=len(counts)).numpy()

    def at(self, thresholds: Float[Tensor, " n"]) -> dict[str, Tensor]:
        """Count the scores that reach each of these thresholds, or 0."""
        distinct = torch.cat([torch.zeros(1), thresholds]).unique()
        counts = torch.from_numpy(self._counts).view(len(AVERAGES), -1, _N_BINS)
        reaching = counts.flip(2).cumsum(2).flip(2)[:, :, _bins(distinct).long()]
        return {"thresholds": distinct, "set_sizes": reaching.float()}


class _KeptProbabilities:
    """The out-of-fold probabilities of each validation sample's labels and likeliest classes."""

    def __init__(self, val: Samples, n_classes: int) -> None:
        is_small = len(val) * n_classes <= _MAX_PROBABILITIES
        width = n_classes if is_small else min(n_classes, _CLASSES_KEPT)
        self._val, self._values = val, torch.empty(len(val), width)
        self._n_dropped = n_classes - width
        self._classes = torch.empty(len(val), width if self._n_dropped else 0, dtype=torch.int32)
        self._rest = torch.zeros(len(val))

    def add(self, rows: Tensor, probabilities: Tensor) -> None:
        """Keep a batch. Of the classes that are dropped, only the mean probability is kept."""
        if self._n_dropped:
            own = self._val.targets(rows)
            labels_first = (
                probabilities + 2 * own
                if own.ndim == 2
                else probabilities.scatter(1, own[:, None], 2.0)
            )
            classes = labels_first.topk(self._values.shape[1]).indices
            self._classes[rows] = classes.int()
            self._rest[rows] = probabilities.scatter(1, classes, 0.0).sum(dim=1) / self._n_dropped
            probabilities = probabilities.gather(1, classes)
        self._values[rows] = probabilities

    def tensors(self) -> dict[str, Tensor]:
        """Return what `Evidence` stores of it."""
        selection, shards = self._val.features.selection, self._val.features.shards
        rows = torch.arange(len(self._val)) if selection is None else selection.clone()
        if len(shards) == 1 and shards[0].row_numbers is not None:
            rows = torch.tensor(shards[0].row_numbers)[rows]
        found = {"val.rows": rows, "val.probabilities": self._values}
        if self._n_dropped:
            found |= {"val.kept_classes": self._classes, "val.rest": self._rest}
        return found
