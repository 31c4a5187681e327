"""What a correction did to each class: its results, its coefficients and its confusions."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from alphanet_pl.report.markup import Table, mean_and_sd
from alphanet_pl.report.predictions import Predictions
from alphanet_pl.system.buffers import Array

# Class names with numbers of samples, which are means over seeds. The largest comes first.
ClassCounts = Sequence[tuple[str, float]]


@dataclass(frozen=True, eq=False)
class Explanations:
    """Answers questions about individual classes, which are given by their index."""

    predictions: Predictions

    @cached_property
    def n_samples(self) -> Array:
        """Each class's number of samples in the reported split."""
        return self.predictions.before.truth.sum(axis=0).astype(int)

    @cached_property
    def n_training_samples(self) -> Array | None:
        """Each class's number of training samples, or None if those were only estimated."""
        is_estimated = self.predictions.study.counts_are_estimated
        return None if is_estimated else self.predictions.details[0]["counts"]

    def _mean_confusions(self, among: csr_array | None = None) -> csr_array:
        first, *others = (answers.count_confusions(among) for answers in self.predictions.after)
        return sum(others, first) / (1 + len(others))

    @cached_property
    def _confusions(self) -> dict[str, csr_array]:
        before = self.predictions.before
        lost = self._mean_confusions(among=before.hits)
        return {
            "before": before.count_confusions(),
            "after": self._mean_confusions(),
            "lost": lost,
            "taken": csr_array(lost.T),
        }

    def confusions(self, kind: str, index: int, *, base_only: bool = False) -> ClassCounts:
        """List the classes that a class is confused with.

        `kind` is "before" or "after" for all its errors, "lost" for those of its samples that
        were right before, and "taken" for other classes' samples that it has newly taken.
        """
        matrix, study = self._confusions[kind], self.predictions.study
        entries = slice(matrix.indptr[index], matrix.indptr[index + 1])
        pairs = zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True)
        return [
            (study.classes.names[other], count)
            for other, count in sorted(pairs, key=lambda pair: (-pair[1], pair[0]))
            if count and not (base_only and study.is_few[other])
        ]

    def coefficients(self, index: int) -> list[tuple[str, Array]]:
        """List the terms of a rare class's new weights, with each seed's coefficient.

        A random neighbour has 0 in the seeds that did not draw it.
        """
        study, runs = self.predictions.study, self.predictions.details
        if not study.is_few[index] or "coefficients" not in runs[0]:
            return []
        row = int(study.is_few[:index].sum())
        by_term: dict[int, Array] = defaultdict(lambda: np.zeros(len(runs)))
        for seed, details in enumerate(runs):
            values = details["coefficients"][row]
            terms = details["neighbours"][row] if "neighbours" in details else range(len(values))
            for term, value in zip(terms, values, strict=True):
                by_term[int(term)][seed] = value
        names = self.predictions.setting.runs[0].metrics["terms"] or study.classes.names
        largest_first = sorted(by_term, key=lambda term: -abs(by_term[term].mean()))
        return [(names[term], by_term[term]) for term in largest_first]

    def _row(self, index: int) -> dict[str, Any]:
        """Return the columns that the tables of rare and of base classes share."""
        (before, after), counts = self.predictions.scores, self.n_training_samples
        return {
            "class": self.predictions.study.classes.names[index],
            "training_samples": "" if counts is None else int(counts[index]),
            "before": float(before[index]),
            **mean_and_sd("after", after[:, index]),
            "change": float(self.predictions.change[index]),
        }

    def _confusion_columns(self, index: int) -> dict[str, str]:
        kinds = ("before", "after")
        return {f"confused_{k}": format_counts(self.confusions(k, index), 3) for k in kinds}

    @property
    def _caption(self) -> str:
        if self.predictions.study.is_multilabel:
            return (
                "F1 in percent, as means over seeds. The confusions are the labels that were "
                "wrongly predicted for samples on which this label was missed."
            )
        return (
            "Accuracy in percent, as means over seeds. The confusions are the classes that this "
            "class's samples were mistaken for, with their counts."
        )

    def build_rare_table(self, n_terms: int = 5) -> Table:
        """Build the table of the rare classes, with each one's `n_terms` largest coefficients."""
        study, rows = self.predictions.study, []
        for index in np.flatnonzero(study.is_few).tolist():
            terms = self.coefficients(index)[:n_terms]
            row = self._row(index)
            row["combination"] = ", ".join(f"{name} ({v.mean():+.2f})" for name, v in terms)
            row |= self._confusion_columns(index)
            if not study.is_multilabel:
                taken = self.confusions("taken", index, base_only=True)
                row |= {
                    "base_samples_lost": count_samples(taken),
                    "paid_by": format_counts(taken, 3),
                }
            rows.append(row)
        caption = self._caption
        if not study.is_multilabel:
            caption += (
                " A base sample is lost if it was right before and is now mistaken for this class; "
                "the last column gives those samples' true classes."
            )
        if any(row["combination"] for row in rows):
            caption += " The combination lists the coefficients of the class's neighbours or terms."
        title = f"Each rare {study.noun}"
        return Table("rare_classes", title, caption, pd.DataFrame(rows))

    def build_base_table(self) -> Table:
        """Build the table of the base classes, starting with the one that lost most."""
        study = self.predictions.study
        order = np.argsort(self.predictions.change, kind="stable")
        rows = [self._row(i) | self._confusion_columns(i) for i in order if not study.is_few[i]]
        caption = f"{self._caption} The largest losses come first."
        return Table("base_classes", f"Each base {study.noun}", caption, pd.DataFrame(rows))


def count_samples(counts: ClassCounts) -> float:
    """Add up the numbers of samples."""
    return float(sum(count for _, count in counts))


def format_counts(counts: ClassCounts, most: int) -> str:
    """Format the first classes of a list with their counts, as in `tiger (3), lion (1.5)`."""
    return ", ".join(f"{name} ({round(count, 1):g})" for name, count in counts[:most])
