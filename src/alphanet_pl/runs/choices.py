"""The options that apply to every method."""

import math
from numbers import Real
from typing import Any

from pydantic import Field, model_validator

from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.system.settings import Settings


class Choices(Settings):
    """The settings that affect a result, other than the data's and the method's own."""

    seed: int = Field(0, ge=0, lt=2**63)
    budget: float | None = Field(None, ge=0, le=100)
    base_budget: float | None = Field(None, ge=0, le=100)
    objective: Objective | None = None
    class_prior: dict[str, float] | list[float] | None = None
    class_weight: dict[str, float] | list[float] | None = None
    min_recall: dict[str, float] | None = None
    keep_scores: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_values_by_class(cls, values: Any) -> Any:
        keys = ("class_prior", "class_weight", "min_recall")
        return {k: _by_class(k, v) if k in keys and v is not None else v for k, v in values.items()}


def _by_class(key: str, given: Any) -> dict[str, float] | list[float] | None:
    """Turn a mapping, a pandas Series, an array or a tensor into plain, checked numbers."""
    is_recall = key == "min_recall"

    def checked(label: object, value: Any) -> float:
        value = value.item() if getattr(value, "shape", None) == () else value
        is_number = isinstance(value, Real) and math.isfinite(value)
        if not is_number or value < 0 or (is_recall and value > 1):
            allowed = "from 0 to 1, such as 0.9" if is_recall else "of 0 or more"
            raise ValueError(f"{key} is {value!r} for class {label}. Give a number {allowed}.")
        return float(value)

    if hasattr(given, "items"):
        return {str(label): checked(label, value) for label, value in given.items()} or None
    values = given.tolist() if hasattr(given, "tolist") else given
    if is_recall or not isinstance(values, list | tuple):
        other = "" if is_recall else ", or one number for each class in the head's order"
        raise ValueError(
            f"{key} is {repr(given)[:60]}. Give a mapping from label to number, such as "
            f"{{'lynx': 0.9}}{other}."
        )
    return [checked(row, value) for row, value in enumerate(values)]


def describe(method: MethodSettings, choices: Choices) -> dict[str, Any]:
    """Return the method's name and all settings, as metrics.json stores them."""
    settings = method.model_dump(mode="json") | choices.model_dump(mode="json")
    return {"method": method.name, "settings": settings}
