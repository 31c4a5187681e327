"""AlphaNet's settings and the keys that it logs. Reading them does not import Lightning."""

from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any, Literal

from pydantic import Field

from alphanet_pl.core.class_groups import REPORTED_GROUPS
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.evaluation.accuracy import CLASS_MEANS
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.settings import Settings, unknown_key

DEFAULT_K = 5
# The settings that the LightningModule takes.
MODULE_KEYS = (
    *("k", "metric", "hidden", "activation", "negative_slope"),
    *("optimizer", "lr", "betas", "eps", "weight_decay", "lr_step_epochs", "lr_factor"),
)
_GIVEN_ELSEWHERE = {
    **dict.fromkeys(("rho", "sampler", "batch_size", "score_scale", "seed"), "CachedFeatures"),
    "epochs": "the Trainer, as max_epochs",
}
_Beta = Annotated[float, Field(ge=0, lt=1)]


class Hyperparameters(Settings):
    """AlphaNet's settings, with the paper's values as their defaults."""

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
    betas: tuple[_Beta, _Beta] = (0.9, 0.999)
    eps: float = Field(1e-8, gt=0)
    weight_decay: float = Field(0.01, ge=0)
    lr_step_epochs: int = Field(10, ge=1)
    lr_factor: float = Field(0.1, gt=0, le=1)

    @classmethod
    def of_module(cls, values: Mapping[str, Any]) -> "Hyperparameters":
        """Check the LightningModule's arguments, and say where a misplaced one belongs."""
        for key in values.keys() - MODULE_KEYS:
            if owner := _GIVEN_ELSEWHERE.get(key):
                raise InputError(f"{key} is not a setting of the module. Give it to {owner}.")
            raise InputError(unknown_key(key, list(MODULE_KEYS)))
        return cls.parse(values)


LOSS = "train/loss"
OBJECTIVE = "val/objective"
# The metrics that are logged in each epoch, with their class groups.
LOGGED = (
    *(("top1", group) for group in REPORTED_GROUPS),
    *((metric, group) for metric in CLASS_MEANS for group in ("overall", "few")),
)
LOGGED_BY_TASK = {
    SINGLE_LABEL.name: LOGGED,
    MULTILABEL.name: tuple(
        product(("f1_macro", "f1_micro", "precision_macro"), ("overall", "few"))
    ),
}


def logged_key(split: str, metric: str, group: str) -> str:
    """Return a metric's key: val/few for top-1, and val/f1_macro or val/f1_macro_few for others."""
    if metric == "top1":
        return f"{split}/{group}"
    return f"{split}/{metric}" if group == "overall" else f"{split}/{metric}_{group}"


def column_of_key(key: str) -> str:
    """Return the column of history.csv that holds a validation key, such as val_few."""
    return key.replace("/", "_", 1)


def key_of_column(column: str) -> str | None:
    """Return the key under which a column of history.csv is logged, if it has one."""
    if column.startswith("val_"):
        return column.replace("_", "/", 1)
    return LOSS if column == "loss" else None


def is_in_history(key: str) -> bool:
    """Return whether a job's history holds what is logged under this key."""
    return key == LOSS or key.startswith("val/")


def validation_columns(task: Task) -> list[str]:
    """Return the columns that history.csv has for the built-in validation metrics."""
    return [column_of_key(logged_key("val", *each)) for each in LOGGED_BY_TASK[task.name]]
