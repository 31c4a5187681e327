"""The settings that say where the data is and how to use it."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from alphanet_pl.adapters.counts import read_counts
from alphanet_pl.adapters.labels.reading import read_label_list
from alphanet_pl.core.classes import Label
from alphanet_pl.core.thresholds import Thresholds
from alphanet_pl.system.errors import Option

FIT_A_HEAD = "fit"
ADD_CLASSES = Option("data.new_classes", "add")
CLASS_MAP = Option("data.class_map")
KEEP_CLASSES = Option("data.keep_classes")


class DataSettings(Thresholds):
    """The settings under `data`, which docs/configuration.md describes.

    Mappings and lists are held as tuples, so that the settings can be hashed.
    """

    name: str | None = None
    features: str = ""
    classifier: str | None = None
    splits: str | None = None
    names: str | None = None
    classes: str | None = None
    train: str | None = None
    val: str | None = None
    test: str | None = None
    features_key: str | tuple[str, ...] | None = None
    labels_key: str | tuple[str, ...] | None = None
    part_key: str | None = None
    groups_key: str | None = None
    description_features: str | None = None
    head_key: str | None = None
    use_train: bool | None = None
    use_val: bool = True
    use_test: bool = True
    val_from_test: float = Field(0, ge=0, lt=1)
    download: str | None = None
    imbalance: float | None = Field(None, ge=1)
    task: Literal["multiclass", "multilabel"] | None = None
    new_classes: Literal["add"] | None = None
    class_map: tuple[tuple[Label, Label | None], ...] | None = None
    keep_classes: tuple[Label, ...] | None = None
    counts: tuple[int, ...] | tuple[tuple[Label, int], ...] | None = None

    @field_validator("new_classes", mode="before")
    @classmethod
    def _read_new_classes(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("it must be 'add', or be left out")
        return value

    @field_validator("class_map", mode="before")
    @classmethod
    def _read_class_map(cls, value: Any) -> Any:
        if value is None:
            return None
        if not hasattr(value, "items") and not _are_pairs(value):
            raise ValueError("give a mapping such as {old: new}, where None retires a class")
        pairs = value.items() if hasattr(value, "items") else value
        return tuple((_label(k), None if v is None else _label(v)) for k, v in pairs) or None

    @field_validator("keep_classes", mode="before")
    @classmethod
    def _read_keep_classes(cls, value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
            raise ValueError("give a list of labels")
        return tuple(sorted({_label(label) for label in value}, key=repr))

    @field_validator("counts", mode="before")
    @classmethod
    def _read_counts(cls, value: Any) -> Any:
        if value is None:
            return None
        counts = read_counts(dict(value) if _are_pairs(value) else value, None)
        return tuple(counts.items() if isinstance(counts, Mapping) else np.asarray(counts).tolist())

    @property
    def changes_classes(self) -> bool:
        """Whether classes are to be added, mapped or kept."""
        return (self.new_classes, self.class_map, self.keep_classes) != (None, None, None)

    @property
    def parts(self) -> list[str]:
        """The splits to read, where they exist."""
        return [
            *["train"] * (self.use_train is not False),
            *["val"] * self.use_val,
            *["test"] * self.use_test,
        ]


def _are_pairs(value: Any) -> bool:
    is_list = isinstance(value, list | tuple)
    return is_list and all(isinstance(each, list | tuple) and len(each) == 2 for each in value)


def _label(value: Any) -> Label:
    if isinstance(value, list | tuple | set) or value != value:
        raise ValueError(f"{value!r} is not one label")
    return read_label_list([value], repr(value))[0]
