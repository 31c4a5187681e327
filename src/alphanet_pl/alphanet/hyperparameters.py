"""AlphaNet's settings and the keys that it logs, checked without importing Lightning."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from alphanet_pl.core.class_groups import REPORTED_GROUPS
from alphanet_pl.evaluation.accuracy import CLASS_MEANS
from alphanet_pl.methods.method import MethodSettings, Traits
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.settings import Settings, Target, unknown_key

LOSS = "train/loss"
OBJECTIVE = "val/objective"
# Not every measure on every split: `self.log` costs as much as a good part of a step.
LOGGED = (
    *(("top1", split) for split in REPORTED_GROUPS),
    *((measure, split) for measure in CLASS_MEANS for split in ("overall", "few")),
)


def logged_key(part: str, measure: str, split: str) -> str:
    """Name a figure: val/few for top-1, val/f1_macro over all classes, val/f1_macro_few."""
    if measure == "top1":
        return f"{part}/{split}"
    return f"{part}/{measure}" if split == "overall" else f"{part}/{measure}_{split}"


def key_of_column(column: str) -> str | None:
    """Return the key under which a column of history.csv is logged, such as val/few for val_few."""
    if column.startswith("val_"):
        return column.replace("_", "/", 1)
    return LOSS if column == "loss" else None


def is_in_history(key: str) -> bool:
    """Return whether a job's history holds what is logged under this key."""
    return key == LOSS or key.startswith("val/")


_VALIDATION_KEYS = [logged_key("val", measure, split) for measure, split in LOGGED]
VALIDATION_COLUMNS = {key.replace("/", "_"): key for key in _VALIDATION_KEYS}
KEY_OF_COLUMN = {"loss": LOSS, **VALIDATION_COLUMNS}


Count = Annotated[int, Field(ge=1, strict=True)]
Share = Annotated[float, Field(gt=0, le=1)]
_PRECISIONS = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


class TrainingOptions(Settings):
    """The arguments of Lightning's Trainer that change a result.

    The defaults are Lightning's, so that stating one makes no other job.
    """

    precision: Literal["32-true", "64-true", "bf16-mixed", "16-mixed"] = "32-true"
    gradient_clip_val: float | None = Field(None, ge=0)
    gradient_clip_algorithm: Literal["norm", "value"] | None = None
    accumulate_grad_batches: int = Field(1, ge=1)
    min_epochs: int | None = Field(None, ge=0)
    min_steps: int | None = Field(None, ge=0)
    max_steps: Count | Literal[-1] = -1
    max_time: Annotated[str, Field(pattern=r"^\d+:\d+:\d+:\d+$")] | None = None
    limit_train_batches: Count | Share | None = None
    limit_val_batches: Count | Literal[0] | Share | None = None
    val_check_interval: Count | Share | None = None
    check_val_every_n_epoch: int = Field(1, ge=1)
    fast_dev_run: int = Field(0, ge=0)
    deterministic: bool | None = False
    benchmark: bool | None = False

    @model_validator(mode="before")
    @classmethod
    def _a_switch_is_one_batch(cls, values: Any) -> Any:
        if isinstance(values, dict) and isinstance(values.get("fast_dev_run"), bool):
            return values | {"fast_dev_run": int(values["fast_dev_run"])}
        return values

    @field_validator("precision", mode="before")
    @classmethod
    def _by_full_name(cls, precision: Any) -> Any:
        return "32-true" if precision is None else _PRECISIONS.get(str(precision), precision)

    @property
    def departures(self) -> dict[str, Any]:
        """The arguments that are not at their defaults."""
        names = set(TrainingOptions.model_fields)
        return self.model_dump(include=names, exclude_defaults=True, exclude_none=True)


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
    """AlphaNet, with the paper's settings as defaults."""

    name = "alphanet"
    function = "alphanet_pl.methods.alphanet:fit_alphanet"
    traits = Traits(validation_use="tuned", complexity=100, default_objective="accuracy")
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
    """Check the LightningModule's arguments, and say where a misplaced one belongs."""
    for key in values.keys() - MODULE_KEYS:
        if key in _ELSEWHERE:
            raise InputError(f"{key} is no setting of the module. Give it to {_ELSEWHERE[key]}.")
        raise InputError(unknown_key(key, list(MODULE_KEYS)))
    return AlphaNetSettings.parse(values)
