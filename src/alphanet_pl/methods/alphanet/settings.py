"""AlphaNet's settings."""

from typing import Annotated, Literal

from pydantic import Field

from alphanet_pl.methods.method import MethodSettings

Fraction = Annotated[float, Field(ge=0, lt=1)]


class AlphaNetSettings(MethodSettings):
    name = "alphanet"
    function = "alphanet_pl.methods.alphanet.training:fit_alphanet"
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
