"""Each method's settings. This module is light, so that settings are checked before any work."""

from typing import Self

from pydantic import Field

from alphanet_pl.methods.alphanet.hyperparameters import AlphaNetSettings
from alphanet_pl.methods.method import MethodSettings


class StackSettings(MethodSettings):
    name = "stack"
    function = "alphanet_pl.methods.stack:fit_stack"
    penalty: float = Field(2.0, gt=0)
    refit_samples: int | None = Field(None, ge=0)


class RefitSettings(MethodSettings):
    name = "refit"
    function = "alphanet_pl.methods.refit:fit_refit"
    penalty: float | None = Field(None, gt=0)
    samples: int | None = Field(None, ge=1)


class BlendSettings(MethodSettings):
    name = "blend"
    function = "alphanet_pl.methods.blend:fit_blend"
    penalty: float = Field(0.5, gt=0)
    class_penalty: float = Field(5.0, gt=0)
    pool_val: bool | None = None
    score_scale: float = Field(1.0, gt=0)

    def under_budget(self) -> Self:
        """A budget is only as true as the validation accuracy, which pooling flatters."""
        return self if self.pool_val else self.model_copy(update={"pool_val": False})


class ShiftSettings(MethodSettings):
    name = "shift"
    function = "alphanet_pl.methods.baselines:fit_shift"
    amount: float | None = None
    score_scale: float = Field(1.0, gt=0)


class LogitAdjustSettings(MethodSettings):
    name = "logit_adjust"
    function = "alphanet_pl.methods.baselines:fit_logit_adjust"
    rare_only: bool = False
    tau: float | None = Field(None, ge=0)
    score_scale: float = Field(1.0, gt=0)


class TauNormSettings(MethodSettings):
    name = "tau_norm"
    function = "alphanet_pl.methods.baselines:fit_tau_norm"
    tau: float | None = Field(None, ge=0, le=10)


class NcmSettings(MethodSettings):
    name = "ncm"
    function = "alphanet_pl.methods.baselines:fit_ncm"


class CrtSettings(MethodSettings):
    name = "crt"
    function = "alphanet_pl.methods.logistic:fit_crt"
    penalty: float | None = Field(None, ge=0)


class LwsSettings(MethodSettings):
    name = "lws"
    function = "alphanet_pl.methods.baselines:fit_lws"
    steps: int | None = Field(None, ge=1)
    score_scale: float = Field(1.0, gt=0)


METHODS: dict[str, type[MethodSettings]] = {
    settings.name: settings
    for settings in (
        AlphaNetSettings,
        StackSettings,
        BlendSettings,
        ShiftSettings,
        LogitAdjustSettings,
        TauNormSettings,
        NcmSettings,
        CrtSettings,
        LwsSettings,
        RefitSettings,
    )
}
