"""The settings and traits of the built-in methods. Importing them does not import PyTorch."""

from dataclasses import replace
from typing import Self

from pydantic import Field

from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.method import MethodSettings, Traits

# Most methods treat every class by the same rule, and draw nothing at random.
_USUAL = Traits(is_deterministic=True, uses_rare_classes=False)


class StackSettings(MethodSettings):
    """A weighted sum of the head, linear discriminants and a refit."""

    name = "stack"
    function = "alphanet_pl.methods.stack.stacking:fit_stack"
    traits = replace(
        _USUAL,
        complexity=90,
        supports_multilabel=True,
        needs_training_data=False,
        uses_descriptions=True,
        needs_dense_features=True,
    )
    penalty: float = Field(2.0, gt=0)
    refit_samples: int | None = Field(None, ge=0)


class RefitSettings(MethodSettings):
    """A new head by balanced softmax."""

    name = "refit"
    function = "alphanet_pl.methods.refit:fit_refit"
    traits = replace(
        _USUAL,
        complexity=70,
        supports_multilabel=True,
        uses_descriptions=True,
        needs_dense_features=True,
    )
    penalty: float | None = Field(None, gt=0)
    samples: int | None = Field(None, ge=1)


class BlendSettings(MethodSettings):
    """Rare rows moved along directions that all rare classes share."""

    name = "blend"
    function = "alphanet_pl.methods.blend:fit_blend"
    traits = replace(_USUAL, complexity=80, uses_rare_classes=True)
    penalty: float = Field(0.5, gt=0)
    class_penalty: float = Field(5.0, gt=0)
    pool_val: bool | None = None
    score_scale: float = Field(1.0, gt=0)

    def under_budget(self) -> Self:
        """Turn pooling off, since it inflates the validation accuracy that a budget checks."""
        return self if self.pool_val else self.model_copy(update={"pool_val": False})


class ShiftSettings(MethodSettings):
    """One constant added to every rare bias."""

    name = "shift"
    function = "alphanet_pl.methods.baselines:fit_shift"
    traits = replace(
        _USUAL,
        validation_use="tuned",
        complexity=10,
        uses_rare_classes=True,
        works_from_scores=True,
        needs_training_data=False,
    )
    amount: float | None = None
    score_scale: float = Field(1.0, gt=0)


class LogitAdjustSettings(MethodSettings):
    """τ log(count) subtracted from the biases."""

    name = "logit_adjust"
    function = "alphanet_pl.methods.baselines:fit_logit_adjust"
    traits = replace(
        _USUAL,
        validation_use="tuned",
        complexity=20,
        works_from_scores=True,
        needs_training_data=False,
    )
    rare_only: bool = False
    tau: float | None = None
    score_scale: float = Field(1.0, gt=0)

    def depends_on_rare_classes(self) -> bool:
        """Return True if only the rare classes are adjusted."""
        return self.rare_only

    def compared_forms(self) -> dict[str, Self]:
        """Return two variants: one that adjusts only rare classes, and one that adjusts all."""
        forms = {f"{self.name}_rare": True, self.name: False}
        return {name: self.model_copy(update={"rare_only": only}) for name, only in forms.items()}


class TauNormSettings(MethodSettings):
    """Each row divided by its norm to the power τ."""

    name = "tau_norm"
    function = "alphanet_pl.methods.baselines:fit_tau_norm"
    traits = replace(_USUAL, validation_use="tuned", complexity=30, needs_training_data=False)
    tau: float | None = Field(None, ge=-10, le=10)


class NcmSettings(MethodSettings):
    """The nearest class mean."""

    name = "ncm"
    function = "alphanet_pl.methods.baselines:fit_ncm"
    traits = replace(_USUAL, validation_use="none", complexity=50)


class CrtSettings(MethodSettings):
    """Classifier retraining: a new head fitted with class-balanced weights."""

    name = "crt"
    function = "alphanet_pl.methods.logistic:fit_crt"
    traits = replace(_USUAL, validation_use="tuned", complexity=60, is_deterministic=False)
    penalty: float | None = Field(None, ge=0)


class LwsSettings(MethodSettings):
    """Learnable weight scaling: one learned factor for each class."""

    name = "lws"
    function = "alphanet_pl.methods.baselines:fit_lws"
    traits = replace(_USUAL, validation_use="tuned", complexity=40, is_deterministic=False)
    steps: int | None = Field(None, ge=1)
    score_scale: float = Field(1.0, gt=0)


class MarcSettings(MethodSettings):
    """Margin calibration: a learned factor and offset for each class."""

    name = "marc"
    function = "alphanet_pl.methods.marc_and_gda:fit_marc"
    traits = replace(_USUAL, complexity=45, is_deterministic=False)
    steps: int | None = Field(None, ge=1)
    score_scale: float = Field(1.0, gt=0)


class GdaSettings(MethodSettings):
    """The head plus a multiple of a shrunk linear discriminant."""

    name = "gda"
    function = "alphanet_pl.methods.marc_and_gda:fit_gda"
    traits = replace(_USUAL, complexity=55, needs_dense_features=True)
    alpha: float | None = Field(None, ge=0)
    shrinkage: float | None = Field(None, gt=0, le=1)
    score_scale: float = Field(1.0, gt=0)


class ThresholdSettings(MethodSettings):
    """One decision threshold that all labels of a multilabel head share."""

    name = "threshold"
    function = "alphanet_pl.methods.thresholds:fit_threshold"
    traits = replace(
        _USUAL,
        validation_use="tuned",
        complexity=5,
        works_from_scores=True,
        needs_training_data=False,
        supports_multiclass=False,
        supports_multilabel=True,
    )
    threshold: float | None = Field(None, ge=1e-7, le=1 - 1e-7)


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
        MarcSettings,
        GdaSettings,
        ThresholdSettings,
    )
}
# The names under which `compare` lists the built-in methods, the simplest first.
COMPARED_NAMES = tuple(
    name
    for kind in sorted(METHODS.values(), key=lambda kind: kind.traits.complexity)
    for name in kind.model_construct().compared_forms()
)
