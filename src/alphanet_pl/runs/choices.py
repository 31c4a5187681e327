"""The options that apply to every method."""

from typing import Any

from pydantic import Field

from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.system.settings import Settings


class Choices(Settings):
    """The settings that affect a result, other than the data's and the method's own."""

    seed: int = Field(0, ge=0, lt=2**63)
    budget: float | None = Field(None, ge=0, le=100)
    base_budget: float | None = Field(None, ge=0, le=100)
    objective: Objective | None = None


def describe(method: MethodSettings, choices: Choices) -> dict[str, Any]:
    """Return the method's name and all settings, as metrics.json stores them."""
    settings = method.model_dump(mode="json") | choices.model_dump(mode="json")
    return {"method": method.name, "settings": settings}
