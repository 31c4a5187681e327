"""Each method's settings. This module is light, so that settings are checked before any work."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.settings import Settings

Fraction = Annotated[float, Field(ge=0, lt=1)]


class MethodSettings(Settings):
    name: ClassVar[str]

    def under_budget(self) -> Self:
        """The settings to fit with when validation data must then measure a budget."""
        return self


class AlphaNetSettings(MethodSettings):
    name = "alphanet"
    k: int = Field(5, ge=1)
    rho: float = Field(0.5, ge=0, le=1000)
    metric: Literal["euclidean", "cosine", "random"] = "euclidean"
    epochs: int = Field(25, ge=1)
    batch_size: int = Field(64, ge=1)
    score_scale: float = Field(1.0, gt=0)
    min_epochs: int = Field(5, ge=1)
    hidden: tuple[Annotated[int, Field(ge=1, le=16_384)], ...] = (32, 32, 32)
    activation: Literal["leaky_relu", "relu", "gelu", "tanh"] = "leaky_relu"
    negative_slope: float = Field(0.01, ge=0)
    optimizer: Literal["adamw", "adam", "sgd"] = "adamw"
    lr: float = Field(1e-3, gt=0)
    betas: tuple[Fraction, Fraction] = (0.9, 0.999)
    eps: float = Field(1e-8, gt=0)
    weight_decay: float = Field(0.01, ge=0)
    lr_step_epochs: int = Field(10, ge=1)
    lr_factor: float = Field(0.1, gt=0, le=1)


class BlendSettings(MethodSettings):
    name = "blend"
    penalty: float = Field(0.5, gt=0)
    class_penalty: float = Field(5.0, gt=0)
    pool_val: bool | None = None
    score_scale: float = Field(1.0, gt=0)

    def under_budget(self) -> Self:
        """A budget is only as true as the validation accuracy, which pooling flatters."""
        return self if self.pool_val else self.model_copy(update={"pool_val": False})


class ShiftSettings(MethodSettings):
    name = "shift"
    amount: float | None = None
    score_scale: float = Field(1.0, gt=0)


class LogitAdjustSettings(MethodSettings):
    name = "logit_adjust"
    rare_only: bool = False
    tau: float | None = Field(None, ge=0)
    score_scale: float = Field(1.0, gt=0)


class TauNormSettings(MethodSettings):
    name = "tau_norm"
    tau: float | None = Field(None, ge=0, le=10)


class NcmSettings(MethodSettings):
    name = "ncm"


class CrtSettings(MethodSettings):
    name = "crt"
    penalty: float | None = Field(None, ge=0)


class LwsSettings(MethodSettings):
    name = "lws"
    steps: int | None = Field(None, ge=1)
    score_scale: float = Field(1.0, gt=0)


METHODS: dict[str, type[MethodSettings]] = {
    settings.name: settings
    for settings in (
        AlphaNetSettings,
        BlendSettings,
        ShiftSettings,
        LogitAdjustSettings,
        TauNormSettings,
        NcmSettings,
        CrtSettings,
        LwsSettings,
    )
}
# Settings that stand at the top level of the command line, for every method that has them.
SHARED_KEYS = frozenset({"k", "rho", "metric", "epochs", "batch_size", "score_scale"})


def method_settings(name: str, values: Mapping[str, Any], prefix: str = "") -> MethodSettings:
    if name not in METHODS:
        raise InputError(f"There is no method={name}. Choose from: {listed(METHODS)}.")
    return METHODS[name].parse(values, prefix, SHARED_KEYS)
