"""AlphaNet's settings."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from alphanet_pl.methods.alphanet.trainer_options import TrainingOptions
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.settings import unknown_key
from alphanet_pl.system.targets import Target

Fraction = Annotated[float, Field(ge=0, lt=1)]
DEFAULT_K = 5
# The settings that the LightningModule takes. The others belong to its data or to the Trainer.
MODULE_KEYS = (
    *("k", "metric", "hidden", "activation", "negative_slope"),
    *("optimizer", "lr", "betas", "eps", "weight_decay", "lr_step_epochs", "lr_factor"),
)
_ELSEWHERE = dict.fromkeys(("rho", "batch_size", "score_scale", "seed"), "CachedFeatures") | {
    "epochs": "the Trainer, as max_epochs"
}


class AlphaNetSettings(MethodSettings):
    name = "alphanet"
    function = "alphanet_pl.methods.alphanet.training:fit_alphanet"
    k: int = Field(DEFAULT_K, ge=1)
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
    # These are read back from run folders too, so checking them must import nothing they name.
    network: Target | None = None
    module: Target | None = None
    callbacks: dict[str, Target] | None = None
    trainer: dict[str, Any] | None = None

    @field_validator("trainer")
    @classmethod
    def _only_what_departs(cls, options: dict[str, Any] | None) -> dict[str, Any] | None:
        return TrainingOptions.parse(options or {}, "trainer.").departures or None


def module_settings(values: Mapping[str, Any]) -> AlphaNetSettings:
    for key in values.keys() - MODULE_KEYS:
        if key in _ELSEWHERE:
            raise InputError(f"{key} is no setting of the module. Give it to {_ELSEWHERE[key]}.")
        raise InputError(unknown_key(key, list(MODULE_KEYS)))
    return AlphaNetSettings.parse(values)
