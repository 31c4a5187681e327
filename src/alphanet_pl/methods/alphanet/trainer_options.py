"""The arguments of Lightning's Trainer that can change a result, checked without importing it."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from alphanet_pl.system.settings import Settings

Count = Annotated[int, Field(ge=1, strict=True)]
Share = Annotated[float, Field(gt=0, le=1)]
_PRECISIONS = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


class TrainingOptions(Settings):
    """The defaults are Lightning's, so that stating one makes no other job."""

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
