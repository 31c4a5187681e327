"""One setting's predictions over its seeds, beside the baseline's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from alphanet_pl.report.study import Setting, Study
from alphanet_pl.report.table import Table
from alphanet_pl.system.buffers import Array

BINS = ("right", "wrong, a neighbour", "wrong, other")
SCOPES = ("rare", "base", "all")


@dataclass(frozen=True, eq=False)
class Predictions:
    """`after` has a row for each seed."""

    study: Study
    setting: Setting

    @cached_property
    def details(self) -> list[dict[str, Array]]:
        return [run.details for run in self.setting.runs]

    @property
    def labels(self) -> Array:
        return self.details[0][f"{self.study.part}.labels"]

    @property
    def before(self) -> Array:
        return self.details[0][f"{self.study.part}.baseline"]

    @cached_property
    def after(self) -> Array:
        return np.stack([each[f"{self.study.part}.result"] for each in self.details])

    def by_class(self, predictions: Array) -> Array:
        """Percent right for each row of `predictions`; NaN for a class with no samples."""
        classes = len(self.study.classes)
        seen = np.bincount(self.labels, minlength=classes)
        right = [
            np.bincount(self.labels, row == self.labels, classes)
            for row in np.atleast_2d(predictions)
        ]
        return 100 * np.array(right) / np.where(seen > 0, seen, np.nan)

    @cached_property
    def change(self) -> Array:
        return self.by_class(self.after).mean(axis=0) - self.by_class(self.before)[0]

    def flow(self, scope: str, near: Array | None = None) -> Array:
        """Counts over all seeds, as [is the sample rare, its bin before, its bin after].

        Without `near`, a class's neighbours are its five nearest on the other side of the
        rare/base divide or, for the scope "all", among all classes.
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


def flow_table(predictions: Predictions, kinds: dict[str, Array | None]) -> Table:
    rows = [
        {
            "neighbours": kind,
            "classes": scope,
            "before": before,
            **dict(zip(BINS, row.tolist(), strict=True)),
        }
        for kind, near in kinds.items()
        for scope in SCOPES
        for before, row in zip(BINS, predictions.flow(scope, near).sum(axis=0), strict=True)
    ]
    caption = (
        "Samples by their bin before (rows) and after (columns), summed over "
        f"{len(predictions.after)} seeds."
    )
    return Table("prediction_bins", "Counts behind the flows", caption, pd.DataFrame(rows))
