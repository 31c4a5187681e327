"""One number of a run's results, such as `balanced_accuracy`, `top1/few` or `forward50`."""

import math
import re
from dataclasses import dataclass
from typing import Any

from alphanet_pl.core.class_groups import REPORTED_GROUPS
from alphanet_pl.evaluation.class_mixes import MIXES
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF
from alphanet_pl.runs.folder import Run, get_metrics
from alphanet_pl.system.errors import InputError, listed

# Accuracy with the classes weighted as the user asked. The first includes the second's weights.
WEIGHTED = {"weighted": "accuracy under class_weight", "under_prior": "accuracy under class_prior"}
_WITH_GROUPS = METRIC_NAMES | {"top5": "top-5 accuracy"} | WEIGHTED
_WITHOUT_GROUPS = {
    "ece": "expected calibration error",
    "nll": "negative log-likelihood",
    "rare_score": "rare score",
}
_TITLES = _WITH_GROUPS | _WITHOUT_GROUPS | {m: f"accuracy under the {m} class mix" for m in MIXES}


@dataclass(frozen=True)
class Metric:
    """A metric, on all classes or on one class group."""

    name: str
    group: str = "overall"

    @classmethod
    def parse(cls, text: str, flag: str) -> "Metric":
        """Parse NAME or NAME/GROUP, as given after the command-line option `flag`."""
        words = [METRIC_OF.get(word, word) for word in re.split("[./]", text)]
        if "test" in words:
            raise InputError(
                f"{flag} {text} names the test split, but settings are always selected on "
                "validation data and reported on test data. Give only the metric, such as top1/few."
            )
        match [word for word in words if word not in ("val", "mixes")]:
            case [name] if name in _TITLES:
                return cls(name)
            case [name, group] if name in _WITH_GROUPS and group in REPORTED_GROUPS:
                return cls(name, group)
        raise InputError(
            f"{flag} {text} is not a metric. Give one of {listed(_WITH_GROUPS, 20)}, optionally "
            f"with a class group, as in top1/few; one of {listed(_WITHOUT_GROUPS)}; or a class "
            f"mix: {listed(MIXES, 20)}."
        )

    def __str__(self) -> str:
        return self.name if self.group == "overall" else f"{self.name}/{self.group}"

    @property
    def title(self) -> str:
        """The metric's name as it appears in a sentence."""
        group = "base" if self.group == "base" else f"{self.group}-shot"
        return _TITLES[self.name] + ("" if self.group == "overall" else f" on {group} classes")

    @property
    def heading(self) -> str:
        """The metric's name as it appears at the start of a sentence."""
        return self.title[0].upper() + self.title[1:]

    @property
    def has_groups(self) -> bool:
        """Whether runs also store this metric for each class group."""
        return self.name in _WITH_GROUPS

    @property
    def sign(self) -> int:
        """1 if higher values are better, and -1 if lower values are."""
        return -1 if self.name in ("ece", "nll") else 1

    @property
    def unit(self) -> str:
        """The percent sign, or nothing for the log-likelihood."""
        return "" if self.name == "nll" else "%"

    @property
    def decimals(self) -> int:
        """The number of decimal places to show."""
        return 1 if self.unit else 3

    def format(self, value: float) -> str:
        """Format a value with its unit."""
        return f"{value:.{self.decimals}f}{self.unit}"

    def read(self, run: Run, split: str, side: str = "result") -> float:
        """Return the value for a run's "result" or "baseline", or NaN if the run has none.

        A validation result is the out-of-fold one if the run has that.
        """
        value: Any = get_metrics(run.metrics, side, split)
        keys: tuple[str, ...] = (self.name, self.group) if self.has_groups else (self.name,)
        if self.name in MIXES:
            keys = ("mixes", self.name)
        elif self.name in WEIGHTED:
            value, keys = run.metrics, (self.name, split, side, "top1", self.group)
        elif self.name == "rare_score":
            value, keys = run.metrics["tradeoff"], (split, self.name, side)
        for key in keys:
            value = (value or {}).get(key)
        return math.nan if value is None else float(value)
