"""One setting's predictions beside the baseline's, sample by sample and class by class."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from alphanet_pl.report.markup import Table
from alphanet_pl.report.study import Setting, Study
from alphanet_pl.system.buffers import Array

OUTCOMES = ("right", "wrong, a neighbour", "wrong, other")
SCOPES = ("rare", "base", "all")
# The metrics of one label of a multilabel task, with their headings.
LABEL_METRICS = {"F1": "F1", "precision": "Precision", "recall": "Recall"}


@dataclass(frozen=True, eq=False)
class Answers:
    """True and predicted classes as sparse 0/1 matrices of samples × classes.

    The same counts then serve single-label and multilabel data.
    """

    truth: csr_array
    predicted: csr_array

    @cached_property
    def hits(self) -> csr_array:
        """The true classes that were predicted."""
        return self.truth * self.predicted

    def measure(self, metric: str) -> Array:
        """Compute each class's recall, precision or F1 in percent, or NaN without samples."""
        true, predicted = self.truth.sum(axis=0), self.predicted.sum(axis=0)
        total = {"recall": true, "precision": predicted, "F1": (true + predicted) / 2}[metric]
        return np.where(true > 0, 100 * self.hits.sum(axis=0) / np.maximum(total, 0.5), np.nan)

    def count_confusions(self, among: csr_array | None = None) -> csr_array:
        """Count how often each true class (row) was missed while another (column) was predicted.

        `among` restricts the count to some of the true classes of some samples.
        """
        missed = self.truth - self.hits
        return csr_array(
            (missed if among is None else missed * among).T @ (self.predicted - self.hits)
        )


@dataclass(frozen=True, eq=False)
class Predictions:
    """What the baseline and each run of a setting predicted on the reported split."""

    study: Study
    setting: Setting

    @cached_property
    def details(self) -> list[dict[str, Array]]:
        """Each run's stored arrays."""
        return [run.details for run in self.setting.runs]

    def _stored(self, key: str) -> list[Array]:
        return [details[f"{self.study.split}.{key}"] for details in self.details]

    @cached_property
    def _answers(self) -> list[Answers]:
        stored = [self._stored("labels")[0], self._stored("baseline")[0], *self._stored("result")]
        # Multilabel runs store pairs of a sample and a label, and other runs a class per sample.
        pairs = [each if each.ndim == 2 else (np.arange(len(each)), each) for each in stored]
        shape = 1 + max(int(rows.max(initial=0)) for rows, _ in pairs), len(self.study.classes)
        truth, *predicted = (csr_array((np.ones(len(r)), (r, c)), shape) for r, c in pairs)
        return [Answers(truth, each) for each in predicted]

    @property
    def before(self) -> Answers:
        """The baseline's answers."""
        return self._answers[0]

    @property
    def after(self) -> list[Answers]:
        """The corrected head's answers, for each seed."""
        return self._answers[1:]

    @property
    def quantity(self) -> str:
        """What `scores` measures for a class."""
        return "F1" if self.study.is_multilabel else "accuracy"

    def measure(self, metric: str) -> tuple[Array, Array]:
        """Return a metric for each class before, and after as seeds × classes."""
        return self.before.measure(metric), np.stack([each.measure(metric) for each in self.after])

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        """Each class's accuracy (F1 for multilabel data) before, and after as seeds × classes."""
        return self.measure("F1" if self.study.is_multilabel else "recall")

    @cached_property
    def change(self) -> Array:
        """Each class's change in `scores`, in points, as a mean over seeds."""
        before, after = self.scores
        return after.mean(axis=0) - before

    @property
    def has_neighbours(self) -> bool:
        """Whether errors can be split by nearness, which needs training data and a single label."""
        return not self.study.is_multilabel and bool((self.details[0]["nearest_across"] >= 0).any())

    def count_flows(self, scope: str, near: Array | None = None) -> Array:
        """Count the samples of all seeds, indexed by [is rare, outcome before, outcome after].

        Without `near`, a rare class's neighbours are its five nearest base classes, and a base
        class's its five nearest rare ones. For the scope "all" they are the five nearest of all.
        """
        labels = self._stored("labels")[0]
        nearest = self.details[0]["nearest" if scope == "all" else "nearest_across"][labels]

        def outcomes(predictions: Array) -> Array:
            if near is None:
                is_near = (nearest == predictions[..., None]).any(axis=-1)
            else:
                is_near = near[labels, predictions]
            return np.where(predictions == labels, 0, np.where(is_near, 1, 2))

        before = outcomes(self._stored("baseline")[0])
        after = outcomes(np.stack(self._stored("result")))
        codes = 9 * self.study.is_few[labels] + 3 * before + after
        counts = np.bincount(codes.ravel(), minlength=18).reshape(2, 3, 3)
        return counts * np.array([scope != "rare", scope != "base"])[:, None, None]


def build_flow_table(predictions: Predictions, kinds: dict[str, Array | None]) -> Table:
    """Build the table of the counts that the flow figures show."""
    rows = [
        {"neighbours": kind, "classes": scope, "before": before}
        | dict(zip(OUTCOMES, counts.tolist(), strict=True))
        for kind, near in kinds.items()
        for scope in SCOPES
        for before, counts in zip(
            OUTCOMES, predictions.count_flows(scope, near).sum(axis=0), strict=True
        )
    ]
    caption = (
        "Samples by their outcome before (rows) and after (columns) the correction, summed over "
        "all seeds."
    )
    title = "How predictions moved, in numbers"
    return Table("prediction_bins", title, caption, pd.DataFrame(rows))
