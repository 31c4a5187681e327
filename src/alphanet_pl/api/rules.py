"""The rules that `Correction.prediction_sets` and `Correction.abstain` return."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from alphanet_pl.api.calling import as_library
from alphanet_pl.decisions.rules import Abstention, PredictionSets
from alphanet_pl.report.rules import summarise_rule
from alphanet_pl.runs.folder import RULES_FORMAT
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.writing import write_json

if TYPE_CHECKING:
    from alphanet_pl.api.result import Correction

_Kind = TypeVar("_Kind", PredictionSets, Abstention)


class _Rule(Generic[_Kind]):
    """A rule together with the correction whose scores it reads."""

    def __init__(self, correction: "Correction", rule: _Kind) -> None:
        self._correction = correction
        self._rule: _Kind = rule

    @property
    def threshold(self) -> float | None:
        """The threshold of the rule's formula. It is None for a rule that accepts nothing."""
        return self._rule.threshold

    @property
    def metrics(self) -> dict[str, Any]:
        """What the rule achieves by class group, and the split that this was measured on."""
        return self._rule.metrics

    def as_dict(self) -> dict[str, Any]:
        """Return the rule's numbers as plain values, to serve it without this package."""
        return self._rule.as_dict()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule's numbers to a new JSON file, laid out as a run's rules.json."""
        file = Path(path).expanduser()
        if file.exists():
            raise InputError(f"{file} exists and is left as it is. Choose a new file.")
        write_json(file, {"format": RULES_FORMAT, "rules": [self.as_dict()]})

    def __repr__(self) -> str:
        return summarise_rule(self._rule).as_text()

    def _repr_html_(self) -> str:
        return summarise_rule(self._rule).as_html()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the call that makes the rule, so that the pickle names no module of ours."""
        return getattr(self._correction, self._rule.kind), tuple(self._rule.settings.values())


class SetRule(_Rule[PredictionSets]):
    """Gives each sample a short list of classes. Printing it shows its coverage and set size."""

    def predict(self, features: Any) -> NDArray[np.bool_]:
        """Return samples × classes, True where the class is in the sample's set.

        `features` are as for `Correction.predict`, and the columns are in the order of `classes`.
        """
        with as_library():
            batches = self._correction._scores(features)
            return torch.cat([self._rule.apply(scores)[0] for scores in batches]).numpy()


class AbstentionRule(_Rule[Abstention]):
    """Says which answers are safe to accept. Printing it shows their share and their precision."""

    def predict(self, features: Any) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """Return what `Correction.predict` does for these features, and which answers to accept.

        For a multilabel problem, `accepted` is samples × labels, and marks predicted labels only.
        """
        with as_library():
            batches = (self._rule.apply(s)[:2] for s in self._correction._scores(features))
            answers, accepted = map(torch.cat, zip(*batches, strict=True))
            return self._correction._as_labels(answers), accepted.numpy()
