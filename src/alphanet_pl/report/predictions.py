"""One setting's predictions beside the baseline's, sample by sample and class by class."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from alphanet_pl.report.markup import Table
from alphanet_pl.report.study import Setting, Study
from alphanet_pl.system.buffers import Array

OUTCOMES = ("right", "wrong, a neighbour", "wrong, other")
SCOPES = ("rare", "base", "all")
ClassCounts = Sequence[tuple[str, float]]


@dataclass(frozen=True, eq=False)
class Predictions:
    """The classes that the baseline and a setting's runs predicted for the measured samples."""

    study: Study
    setting: Setting

    @cached_property
    def details(self) -> list[dict[str, Array]]:
        """Each run's stored arrays."""
        return [run.details for run in self.setting.runs]

    @property
    def labels(self) -> Array:
        """Each sample's true class."""
        return self.details[0][f"{self.study.split}.labels"]

    @property
    def before(self) -> Array:
        """The baseline's prediction for each sample."""
        return self.details[0][f"{self.study.split}.baseline"]

    @cached_property
    def after(self) -> Array:
        """The corrected predictions, as seeds × samples."""
        return np.stack([each[f"{self.study.split}.result"] for each in self.details])

    def measure_classes(self, predictions: Array) -> Array:
        """Compute each class's accuracy in percent, for each row; NaN if it has no samples."""
        classes = len(self.study.classes)
        seen = np.bincount(self.labels, minlength=classes)
        right = [
            np.bincount(self.labels, row == self.labels, classes)
            for row in np.atleast_2d(predictions)
        ]
        return 100 * np.array(right) / np.where(seen > 0, seen, np.nan)

    @cached_property
    def change(self) -> Array:
        """Each class's change in accuracy, in points, as a mean over seeds."""
        return self.measure_classes(self.after).mean(axis=0) - self.measure_classes(self.before)[0]

    def count_flows(self, scope: str, near: Array | None = None) -> Array:
        """Count samples over all seeds, as [is it rare, its outcome before, its outcome after].

        Without `near`, a rare class's neighbours are its five nearest base classes and the other
        way round; for the scope "all", they are the five nearest of all classes.
        """
        nearest = self.details[0]["nearest" if scope == "all" else "nearest_across"][self.labels]

        def bins(predictions: Array) -> Array:
            if near is None:
                is_near = (nearest == predictions[..., None]).any(axis=-1)
            else:
                is_near = near[self.labels, predictions]
            return np.where(predictions == self.labels, 0, np.where(is_near, 1, 2))

        codes = 9 * self.study.is_few[self.labels] + 3 * bins(self.before) + bins(self.after)
        counts = np.bincount(codes.ravel(), minlength=18).reshape(2, 3, 3)
        return counts * np.array([scope != "rare", scope != "base"])[:, None, None]


def build_flow_table(predictions: Predictions, kinds: dict[str, Array | None]) -> Table:
    """Build the table of the counts that the flow figures show."""
    rows = [
        {
            "neighbours": kind,
            "classes": scope,
            "before": before,
            **dict(zip(OUTCOMES, row.tolist(), strict=True)),
        }
        for kind, near in kinds.items()
        for scope in SCOPES
        for before, row in zip(
            OUTCOMES, predictions.count_flows(scope, near).sum(axis=0), strict=True
        )
    ]
    caption = (
        "Samples by their outcome before (rows) and after (columns) the correction, summed over "
        f"{len(predictions.after)} seeds."
    )
    return Table(
        "prediction_bins", "How predictions moved, in numbers", caption, pd.DataFrame(rows)
    )


@dataclass(frozen=True)
class Explanation:
    """What a correction did to one rare class.

    `taken_from` counts the samples of each base class that were right and are now predicted as this
    class. Counts of samples are means over seeds, largest first.
    """

    row: int
    name: str
    train_samples: int
    samples: int
    before: float
    after: Array
    combination: Sequence[tuple[str, Array]]
    confused_before: ClassCounts
    confused_after: ClassCounts
    taken_from: ClassCounts


def explain_classes(predictions: Predictions) -> list[Explanation]:
    """Explain each rare class: its accuracy, its coefficients and its confusions."""
    study, labels = predictions.study, predictions.labels
    names, seeds = study.classes.names, len(predictions.after)
    before, after = predictions.before[None], predictions.after
    truth = np.broadcast_to(labels, after.shape)
    is_few = study.is_few[labels]

    def tally(
        owners: Array, others: Array, chosen: Array, runs: int
    ) -> dict[int, list[tuple[str, float]]]:
        pairs = Counter(zip(owners[chosen].tolist(), others[chosen].tolist(), strict=True))
        found = defaultdict(list)
        for (owner, other), count in sorted(pairs.items(), key=lambda item: (-item[1], item[0])):
            found[owner].append((names[other], count / runs))
        return found

    confused_before = tally(truth[:1], before, is_few & (before != labels), 1)
    confused_after = tally(truth, after, is_few & (after != labels), seeds)
    taken_from = tally(after, truth, ~is_few & (before == labels) & study.is_few[after], seeds)
    accuracy_before, accuracy_after = (
        predictions.measure_classes(before)[0],
        predictions.measure_classes(after),
    )
    seen = np.bincount(labels, minlength=len(names))
    return [
        Explanation(
            row=row,
            name=names[row],
            train_samples=int(predictions.details[0]["counts"][row]),
            samples=int(seen[row]),
            before=float(accuracy_before[row]),
            after=accuracy_after[:, row],
            combination=_combination(predictions, place),
            confused_before=confused_before[row],
            confused_after=confused_after[row],
            taken_from=taken_from[row],
        )
        for place, row in enumerate(np.flatnonzero(study.is_few).tolist())
    ]


def _combination(predictions: Predictions, place: int) -> list[tuple[str, Array]]:
    """Each term's coefficient in every seed; 0 where a random neighbour was not drawn."""
    by_term: dict[int, Array] = defaultdict(lambda: np.zeros(len(predictions.details)))
    for seed, details in enumerate(predictions.details):
        for column, value in enumerate(
            details["coefficients"][place] if "coefficients" in details else ()
        ):
            by_term[
                int(details["neighbours"][place, column]) if "neighbours" in details else column
            ][seed] = value
    names = predictions.setting.runs[0].metrics["terms"] or predictions.study.classes.names
    return [
        (names[term], by_term[term])
        for term in sorted(by_term, key=lambda t: -abs(by_term[t].mean()))
    ]


def format_counts(counts: ClassCounts, most: int) -> str:
    """Format the first classes of a list with their counts, as in `tiger (3), lion (1.5)`."""
    return ", ".join(f"{name} ({round(count, 1):g})" for name, count in counts[:most])


def build_explanation_table(found: Sequence[Explanation], terms: int = 5) -> Table:
    """Build the table of rare classes, with each one's `terms` largest coefficients."""
    rows = [
        {
            "class": each.name,
            "training_samples": each.train_samples,
            "before": each.before,
            "after": each.after.mean(),
            "after_sd": each.after.std(ddof=1) if len(each.after) > 1 else np.nan,
            "change": each.after.mean() - each.before,
            "combination": ", ".join(f"{n} ({v.mean():+.2f})" for n, v in each.combination[:terms]),
            "confused_before": format_counts(each.confused_before, 3),
            "confused_after": format_counts(each.confused_after, 3),
            "base_samples_lost": float(sum(count for _, count in each.taken_from)),
            "paid_by": format_counts(each.taken_from, 3),
        }
        for each in found
    ]
    has_terms = any(each.combination for each in found)
    caption = (
        "Accuracy is in percent, and all figures are means over seeds. The confusions are the "
        "classes that this class's samples were taken for, with their counts. A base sample is "
        "lost if it was right before and is now taken for this class; the last column gives those "
        "samples' true classes."
    )
    if has_terms:
        caption += " The combination lists what was added to the class's weights, by coefficient."
    return Table("rare_classes", "Each rare class", caption, pd.DataFrame(rows))
