"""AlphaNet's settings as a method: the paper's, the replaceable parts and the Trainer's."""

import inspect
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from alphanet_pl.alphanet.hyperparameters import Hyperparameters
from alphanet_pl.methods.method import MethodSettings, Traits
from alphanet_pl.system.settings import TARGET, Settings, Target

Count = Annotated[int, Field(ge=1, strict=True)]
Fraction = Annotated[float, Field(gt=0, le=1)]
_PRECISIONS = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


class TrainingOptions(Settings):
    """The arguments of Lightning's Trainer that can change a result.

    The defaults are Lightning's, and a job that states one is the same job as without it.
    """

    precision: Literal["32-true", "64-true", "bf16-mixed", "16-mixed"] = "32-true"
    gradient_clip_val: float | None = Field(None, ge=0)
    gradient_clip_algorithm: Literal["norm", "value"] | None = None
    accumulate_grad_batches: int = Field(1, ge=1)
    min_epochs: int | None = Field(None, ge=0)
    min_steps: int | None = Field(None, ge=0)
    max_steps: Count | Literal[-1] = -1
    max_time: Annotated[str, Field(pattern=r"^\d+:\d+:\d+:\d+$")] | None = None
    limit_train_batches: Count | Fraction | None = None
    limit_val_batches: Count | Literal[0] | Fraction | None = None
    val_check_interval: Count | Fraction | None = None
    check_val_every_n_epoch: int = Field(1, ge=1)
    fast_dev_run: int = Field(0, ge=0)
    deterministic: bool | None = False
    benchmark: bool | None = False

    @model_validator(mode="before")
    @classmethod
    def _true_means_one_batch(cls, values: Any) -> Any:
        if isinstance(values, dict) and isinstance(values.get("fast_dev_run"), bool):
            return values | {"fast_dev_run": int(values["fast_dev_run"])}
        return values

    @field_validator("precision", mode="before")
    @classmethod
    def _use_full_name(cls, precision: Any) -> Any:
        return "32-true" if precision is None else _PRECISIONS.get(str(precision), precision)

    @property
    def non_defaults(self) -> dict[str, Any]:
        """The arguments that are not at their defaults."""
        names = set(TrainingOptions.model_fields)
        return self.model_dump(include=names, exclude_defaults=True, exclude_none=True)


class AlphaNetSettings(Hyperparameters, MethodSettings):
    """AlphaNet, with the paper's settings as defaults."""

    name = "alphanet"
    function = "alphanet_pl.train:fit_alphanet"
    traits = Traits(
        validation_use="tuned",
        complexity=100,
        default_objective="accuracy",
        supports_multilabel=True,
    )
    # These are also read back from run folders, so checking them must not import what they name.
    network: Target | None = None
    module: Target | None = None
    neighbours: Target | None = None
    constraint: Target | None = None
    sampler: Target | None = None
    metrics: dict[str, Target] | None = None
    callbacks: dict[str, Target] | None = None
    trainer: dict[str, Any] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether validation data only picks the epoch, as no subclass or callback can use it."""
        return not (self.module or self.callbacks or self.trainer)

    def targets(self) -> Iterator[tuple[str, Target]]:
        """Yield the config key and the config of each part that is named by a `_target_`."""
        for name in ("network", "module", "neighbours", "constraint", "sampler"):
            if (config := getattr(self, name)) is not None:
                yield f"method.{name}", config
        for prefix, group in (("method.metrics", self.metrics), ("callbacks", self.callbacks)):
            yield from ((f"{prefix}.{name}", config) for name, config in (group or {}).items())

    @field_validator("network", "module", "neighbours", "constraint", "sampler", mode="before")
    @classmethod
    def _name_by_path(cls, part: Any) -> Any:
        """Accept a function or class in place of its config, if it can be imported by name."""
        if not callable(part):
            return part
        if not (inspect.isfunction(part) or inspect.isclass(part)) or "<" in part.__qualname__:
            raise ValueError(
                "a run records its parts by name, so give a function or class from the top level "
                "of a module. alphanet_pl.AlphaNet and CachedFeatures take any object"
            )
        return {TARGET: f"{part.__module__}.{part.__qualname__}"}

    @field_validator("trainer")
    @classmethod
    def _keep_non_defaults(cls, options: dict[str, Any] | None) -> dict[str, Any] | None:
        return TrainingOptions.parse(options or {}, "trainer.").non_defaults or None
