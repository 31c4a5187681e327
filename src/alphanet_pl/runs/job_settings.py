"""A job: the composed config of one run, as checked values that do not depend on Hydra."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import method_from_config
from alphanet_pl.runs.choices import Choices, describe
from alphanet_pl.runs.tracking.logger_settings import LoggerSettings
from alphanet_pl.runs.trainer_settings import NO_DDP, TrainerSettings, split_callbacks
from alphanet_pl.system.errors import listed
from alphanet_pl.system.settings import Settings, Target, factory

__all__ = ["NO_DDP", "Job", "PathSettings", "warn_once"]

log = logging.getLogger(__name__)


class PathSettings(Settings):
    """The `paths` group of the config."""

    data: str
    cache: str | None
    dataset: str | None = None
    model: str | None = None


@dataclass(frozen=True)
class Job:
    """One run's folder, data and settings. `watchers` are callbacks that only observe."""

    folder: Path
    data: DataSettings
    method: MethodSettings
    choices: Choices
    trainer: TrainerSettings
    logger: LoggerSettings
    cache: Path | None
    watchers: Mapping[str, Target] = field(default_factory=dict)
    is_in_sweep: bool = False

    @classmethod
    def from_values(cls, values: Mapping[str, Any], folder: Path) -> "Job":
        """Check a composed config, which has been resolved to plain containers."""
        cache_folder = PathSettings.parse(values["paths"], "paths.").cache
        trainer = TrainerSettings.from_group(values["trainer"])
        callbacks, watchers = split_callbacks(values.get("callbacks") or {})
        method = method_from_config(values["method"], values)
        return cls(
            folder=folder,
            data=DataSettings.parse(values["data"], "data."),
            method=_with_training_options(method, trainer.non_defaults, callbacks),
            choices=Choices.parse({key: values[key] for key in Choices.model_fields}),
            trainer=trainer,
            logger=LoggerSettings.from_group(values["logger"]),
            cache=Path(cache_folder).expanduser() if cache_folder else None,
            watchers=watchers,
        )

    @property
    def description(self) -> dict[str, Any]:
        """The method and its settings as they appear in metrics.json."""
        return describe(self.method, self.choices)

    @property
    def data_description(self) -> dict[str, Any]:
        """The data's name, and its settings that differ from the defaults."""
        stated = self.data.model_dump(exclude_defaults=True, exclude={"download"})
        files = [self.data.features, self.data.classifier]
        derived = "+".join(dict.fromkeys(Path(file).stem or "data" for file in files if file))
        return stated | {"name": self.data.name or derived}


def _with_training_options(
    method: MethodSettings, options: dict[str, Any], callbacks: dict[str, Target]
) -> MethodSettings:
    """Add the Trainer's options and callbacks to AlphaNet's settings, which identify the job."""
    if not isinstance(method, AlphaNetSettings):
        unused = [*(f"trainer.{k}" for k in options), *(f"callbacks.{k}" for k in callbacks)]
        if unused:
            warn_once(f"{listed(unused)} has no effect on method={method.name}.")
        return method
    # Importing each part now shows a misspelt name before any work.
    for key, config in method.targets():
        factory(config, key)
    joined = {
        "trainer": (method.trainer or {}) | options or None,
        "callbacks": (method.callbacks or {}) | callbacks or None,
    }
    return method.model_copy(update=joined)


@cache
def warn_once(message: str) -> None:
    """Log a warning that would otherwise be repeated for each job of a sweep."""
    log.warning(message)
