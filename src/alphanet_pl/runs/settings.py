"""A job: everything that one run needs, checked and free of Hydra."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from alphanet_pl.files.settings import DataSettings
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import method_from_config
from alphanet_pl.runs.choices import Choices
from alphanet_pl.system.settings import Settings

NO_DDP = (
    "A job uses one device: it takes seconds, and DDP would count some test samples twice. "
    "To use several GPUs, spread a sweep over them: -m hydra/launcher=joblib on one machine, or "
    "hydra/launcher=slurm_gpu on a cluster"
)


class TrainerSettings(Settings):
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: int | tuple[Annotated[int, Field(ge=0)], ...] | Literal["auto"] = 1
    threads: int | None = Field(None, ge=1, le=4096)
    score_memory_gb: float = Field(2.0, ge=0)
    checkpoint_seconds: float = Field(1.0, ge=0)

    @field_validator("devices")
    @classmethod
    def _one_device(cls, devices: Any) -> Any:
        if devices not in (1, "auto") and not (isinstance(devices, tuple) and len(devices) == 1):
            raise ValueError(NO_DDP[0].lower() + NO_DDP[1:])
        return devices


class LoggerSettings(Settings):
    name: Literal["local", "wandb", "tensorboard"] = "local"
    project: str = Field("alphanet", pattern=r"^[^/\\#?%:]{1,128}$")
    entity: str | None = None
    mode: Literal["auto", "online", "offline"] = "auto"
    tags: tuple[Annotated[str, Field(min_length=1, max_length=64)], ...] = ()


class PathSettings(Settings):
    data: str
    cache: str | None
    dataset: str | None = None
    model: str | None = None


@dataclass(frozen=True)
class Job:
    folder: Path
    data: DataSettings
    method: MethodSettings
    choices: Choices
    trainer: TrainerSettings
    logger: LoggerSettings
    cache: Path | None

    @classmethod
    def from_values(cls, values: Mapping[str, Any], folder: Path) -> "Job":
        """`values` is a composed config, resolved to plain containers."""
        cache_folder = PathSettings.parse(values["paths"], "paths.").cache
        return cls(
            folder=folder,
            data=DataSettings.parse(values["data"], "data."),
            method=method_from_config(values["method"], values),
            choices=Choices.parse({key: values[key] for key in Choices.model_fields}),
            trainer=TrainerSettings.parse(values["trainer"], "trainer."),
            logger=LoggerSettings.parse(values["logger"], "logger."),
            cache=Path(cache_folder).expanduser() if cache_folder else None,
        )

    @property
    def description(self) -> dict[str, Any]:
        return describe(self.method, self.choices)

    @property
    def data_description(self) -> dict[str, Any]:
        stated = self.data.model_dump(exclude_defaults=True, exclude={"download"})
        files = [self.data.features, self.data.classifier]
        derived = "+".join(dict.fromkeys(Path(file).stem or "data" for file in files if file))
        return stated | {"name": self.data.name or derived}


def describe(method: MethodSettings, choices: Choices) -> dict[str, Any]:
    """The method and its settings as they stand in metrics.json."""
    settings = method.model_dump(mode="json") | choices.model_dump(mode="json")
    return {"method": method.name, "settings": settings}
