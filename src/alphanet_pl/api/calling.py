"""The handling of arguments and of global state that all public functions share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from numpy.typing import ArrayLike
from torch import Tensor

from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.counts import read_counts
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.given import Given
from alphanet_pl.adapters.models.linear_layers import require_same_scores
from alphanet_pl.adapters.objects.arrays import read_model_and_data
from alphanet_pl.adapters.objects.estimators import PIPELINE
from alphanet_pl.adapters.objects.extracted import restore_bundle_facts, restore_facts
from alphanet_pl.adapters.objects.projection import Projection
from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.samples import Features
from alphanet_pl.methods.interface import Resources
from alphanet_pl.methods.logistic import fit_first_head
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import method_class, method_settings
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.outcome import Outcome, run_method
from alphanet_pl.system.devices import choose_device
from alphanet_pl.system.errors import InputError, python_wording
from alphanet_pl.system.global_state import default_modes

Values = ArrayLike | Tensor
Labelled = tuple[Values, Any]
Labels = Iterable[int | str]
Method = str | Callable[..., Any]
# A number for each class: a mapping by label, or an array in the order of the head's rows.
ByClass = Mapping[Any, float] | Values
TaskName = Literal["multiclass", "multilabel"]

# The data settings that are also arguments of the public functions.
_DATA_ARGUMENTS = (
    "few_below",
    "many_above",
    "val_from_test",
    "task",
    "new_classes",
    "class_map",
    "keep_classes",
)


class DefaultMethod(str):
    """A method's name as the default of an argument, to tell it from one that the user passed."""


@contextmanager
def as_library() -> Iterator[None]:
    """Reset the caller's PyTorch modes for a while, and name settings as Python arguments."""
    with default_modes(), python_wording():
        yield


@dataclass(frozen=True)
class Request:
    """A call's keyword arguments, checked before any work.

    Attributes:
        is_default_method: the user named no method and gave no settings for one.
    """

    method: MethodSettings
    choices: Choices
    data: DataSettings
    resources: Resources
    is_default_method: bool = False

    @classmethod
    def parse(cls, method: Method, settings: Mapping[str, Any], device: str, **stated: Any) -> Self:
        """Check a method with its `settings`, and the `stated` choices and data settings."""
        settings = dict(settings)
        for key in settings.keys() & DataSettings.model_fields.keys():
            if key not in method_class(method).model_fields:
                where = "of `correct`" if key in _DATA_ARGUMENTS else "on the command line"
                raise InputError(f"This function does not take {key}. It is an option {where}.")
        stated["keep_scores"] = settings.pop("keep_scores", stated.get("keep_scores"))
        choices = {key: stated.pop(key) for key in Choices.model_fields if key in stated}
        return cls(
            method_settings(method, settings),
            Choices.parse(choices),
            DataSettings.parse(stated),
            Resources(device=choose_device(str(device))),
            isinstance(method, DefaultMethod) and not settings,
        )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the options among a public function's arguments, which are given by name."""
        keys = (*Choices.model_fields, *_DATA_ARGUMENTS)
        stated = {key: arguments[key] for key in keys if key in arguments}
        return cls.parse(arguments["method"], arguments["settings"], arguments["device"], **stated)

    def with_method(self, name: str) -> Self:
        """Return the request for another method, with its default settings."""
        return replace(self, method=method_settings(name, {}))

    def bundle(self, given: Given) -> Bundle:
        """Assemble what an adapter has read."""
        return _assemble(given, self.data, self.resources)

    def split(self, bundle: Bundle) -> Bundle:
        """Move some test samples to validation, if the user asked for that."""
        share = self.data.val_from_test
        return bundle.with_val_from_test(share) if share else bundle

    def outcome(self, bundle: Bundle) -> Outcome:
        """Fit the method on the bundle."""
        return run_method(self.split(bundle), self.method, self.choices, self.resources)


@dataclass(frozen=True)
class Inputs:
    """How the user's samples became a bundle's features. `kind` is None for plain features."""

    name: str = "arrays"
    kind: str | None = None
    steps: tuple[Any, ...] = ()
    projection: Projection | None = None
    # Runs a live model on unlabelled inputs. It returns None if they are features already.
    extract_pool: Callable[[Any], Features | None] | None = None


def read_objects(
    head: Any,
    pairs: tuple[Labelled | None, ...],
    classes: Labels | None,
    few: Labels | None,
    data: DataSettings,
    resources: Resources,
    *,
    counts: Any = None,
    **options: Any,
) -> tuple[Bundle, Inputs]:
    """Build the bundle of a head or a Pipeline, and of a pair or None for each split.

    The `options` are those of `read_model_and_data`.
    """
    read = read_model_and_data(head, pairs, classes, few, **options)
    given = read.given
    if counts is not None:
        n_classes = given.head.head.classes if given.head else None
        given = replace(given, counts=read_counts(counts, n_classes))
    given = restore_facts(given, head, pairs)
    bundle = restore_bundle_facts(_assemble(given, data, resources), head, pairs[2])
    if given.head is not None:
        first_with_rows = next(each for each in bundle.parts.values() if len(each))
        require_same_scores(head, given.head.head, first_with_rows.features)
    if not read.steps:
        return bundle, Inputs(projection=read.projection)
    return bundle, Inputs("Pipeline", PIPELINE, read.steps, read.projection)


def _assemble(given: Given, data: DataSettings, resources: Resources) -> Bundle:
    return assemble(given, data, lambda train, count: fit_first_head(train, count, resources))
