"""What every public function does with its arguments and its caller's state."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

from numpy.typing import ArrayLike
from torch import Tensor

from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.given import Given
from alphanet_pl.adapters.models.linear_layers import require_same_scores
from alphanet_pl.adapters.objects.arrays import SplitOff, as_pair, given_objects
from alphanet_pl.adapters.objects.estimators import PIPELINE, apply_steps, split_pipeline
from alphanet_pl.adapters.objects.extracted import restore_facts, restore_storage
from alphanet_pl.adapters.objects.pipelines import describe_classes
from alphanet_pl.adapters.objects.projection import Projection
from alphanet_pl.core.bundle import SPLITS, Bundle
from alphanet_pl.core.samples import Features
from alphanet_pl.core.thresholds import Thresholds
from alphanet_pl.methods.interface import Resources
from alphanet_pl.methods.logistic import fit_first_head
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import method_settings
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.outcome import Outcome, run_method
from alphanet_pl.system.devices import choose_device
from alphanet_pl.system.errors import InputError, python_wording
from alphanet_pl.system.global_state import default_modes

Values = ArrayLike | Tensor
Labelled = tuple[Values, Values]
Labels = Iterable[int | str]
Method = str | Callable[..., Any]


@contextmanager
def as_library() -> Iterator[None]:
    """Work whatever the caller's PyTorch modes, and name settings as Python arguments."""
    with default_modes(), python_wording():
        yield


@dataclass(frozen=True)
class Request:
    """A call's keyword arguments, checked before any work."""

    method: MethodSettings
    choices: Choices
    data: DataSettings
    resources: Resources

    @classmethod
    def parse(cls, method: Method, settings: Mapping[str, Any], device: str, **stated: Any) -> Self:
        """Check a method with its `settings`, and the `stated` choices and data settings."""
        choices = {key: stated.pop(key) for key in Choices.model_fields if key in stated}
        return cls(
            method_settings(method, settings),
            Choices.parse(choices),
            DataSettings.parse({"features": "", **stated}),
            Resources(device=choose_device(str(device))),
        )

    def bundle(self, given: Given) -> Bundle:
        """Assemble what an adapter has read."""
        return _assembled(given, self.data, self.resources)

    def outcome(self, bundle: Bundle) -> Outcome:
        """Fit the method on the bundle, and measure it."""
        share = self.data.val_from_test
        bundle = bundle.with_val_from_test(share) if share else bundle
        return run_method(bundle, self.method, self.choices, self.resources)


@dataclass(frozen=True)
class Inputs:
    """How the user's samples became a bundle's features. `kind` is None if they were features."""

    name: str = "arrays"
    kind: str | None = None
    steps: tuple[Any, ...] = ()
    projection: Projection | None = None
    # A live model's features of unlabelled inputs, or None if these are features already.
    extract_pool: Callable[[Any], Features | None] | None = None


def read_objects(
    head: Any,
    pairs: tuple[Labelled | None, ...],
    classes: Labels | None,
    few: Labels | None,
    thresholds: Thresholds,
    resources: Resources,
    *,
    project: bool = True,
    groups: Any = None,
    descriptions: Any = None,
    description_features: Any = None,
) -> tuple[Bundle, Inputs]:
    """The bundle of a head or a Pipeline, and of a pair for each of train, val and test.

    With `project`, sparse features that are too wide to fit on are projected first.
    """
    steps, head = split_pipeline(head)
    parts = {}
    for part, pair in zip(SPLITS, pairs, strict=True):
        if pair is not None or part == "train":
            samples, labels = as_pair(pair, part)
            parts[part] = apply_steps(steps, samples, part), labels
    notes: Sequence[str] = ()
    if description_features is None:
        described = describe_classes(steps, head, as_pair(pairs[0], "train")[0], descriptions)
        head, description_features, notes = (
            described.classifier,
            described.features,
            described.notes,
        )
    elif descriptions is not None:
        raise InputError("Give descriptions or description_features, and not both.")
    projection = (
        Projection.needed_for(head, parts["train"][0], description_features) if project else None
    )
    given = given_objects(
        head,
        parts,
        classes,
        few,
        projection,
        groups=groups,
        description_features=description_features,
    )
    split_off = [part for part, pair in zip(SPLITS, pairs, strict=True) if type(pair) is SplitOff]
    given = restore_facts(replace(given, notes=[*given.notes, *notes], split_off=split_off), head)
    bundle = restore_storage(_assembled(given, thresholds, resources), head)
    require_same_scores(head, bundle.head, bundle.train.features)
    if not steps:
        return bundle, Inputs(projection=projection)
    # Fitting a Pipeline again changes its steps in place.
    return bundle, Inputs("Pipeline", PIPELINE, copy.deepcopy(steps), projection)


def _assembled(given: Given, thresholds: Thresholds, resources: Resources) -> Bundle:
    return assemble(given, thresholds, lambda train, count: fit_first_head(train, count, resources))
