"""The settings that every method takes."""

from pydantic import Field

from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.system.settings import Settings


class Choices(Settings):
    """What decides a result, besides the data and the method's own settings."""

    seed: int = Field(0, ge=0, lt=2**63)
    budget: float | None = Field(None, ge=0, le=100)
    base_budget: float | None = Field(None, ge=0, le=100)
    objective: Objective | None = None
