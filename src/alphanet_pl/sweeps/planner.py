"""From one job's overrides to the job, its folder and its config."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from alphanet_pl.runs.settings import Job
from alphanet_pl.sweeps.composition import Composer, resolving
from alphanet_pl.sweeps.loader import record_overrides, unresolved
from alphanet_pl.sweeps.naming import folder_name, safe
from alphanet_pl.sweeps.overrides import key_of, parsed
from alphanet_pl.sweeps.values import (
    TOP_LEVEL,
    check_own_keys,
    job_values,
    pass_stated_keys_to_own_method,
    references,
    require_every_key,
)
from alphanet_pl.system.errors import InputError


@dataclass(frozen=True, eq=False)
class Planned:
    """A job, and its config as the changes to one that many jobs share.

    In a sweep, `name` stands for the settings: jobs with the same one are the same job.
    """

    job: Job
    overrides: Sequence[str]
    shared: DictConfig
    changes: Mapping[str, Any]
    name: str = ""

    def config(self) -> DictConfig:
        config = copy.deepcopy(self.shared)
        record_overrides(config, self.overrides)
        _change(config, self.changes)
        return config


def plan_run(config: DictConfig, overrides: Sequence[str], folder: Path) -> Planned:
    config.hydra.mode = RunMode.RUN
    config.hydra.runtime.output_dir = literal(folder)
    with resolving(config):
        _check(config, {key_of(each) for each in overrides})
        return Planned(Job.from_values(job_values(config), folder), overrides, config, {})


class SweepPlanner:
    """Composing takes a tenth of a second, so jobs that differ at the top level share a config."""

    def __init__(self, composer: Composer, master: DictConfig, folder: Path) -> None:
        self._composer, self._master, self._folder = composer, master, folder
        self._shared = cache(self._compose)
        self._value_of = cache(lambda override: parsed([override])[0].value())

    def __call__(self, overrides: Sequence[str], swept: Collection[str], number: int) -> Planned:
        by_key = {override.partition("=")[0]: override for override in overrides}
        direct = tuple(key for key in by_key if key in swept and key in TOP_LEVEL)
        fixed = tuple(override for key, override in by_key.items() if key not in direct)
        config, refers_to_folder = self._shared(fixed, direct)
        varied = ",".join(sorted(by_key[key] for key in by_key if key in swept))
        changes = {key: self._value_of(by_key[key]) for key in direct} | {
            "hydra.job.num": number,
            "hydra.job.id": str(number),
            "hydra.job.override_dirname": safe(varied)[:200],
            # The folder is named after the settings, so these cannot know it yet.
            "hydra.runtime.output_dir": ".",
        }
        with resolving(config):
            _change(config, changes)
            job = Job.from_values(job_values(config), self._folder)
            name = folder_name(job)
            job = replace(job, folder=self._folder / (_own_subfolder(config) or name))
            changes["hydra.runtime.output_dir"] = literal(job.folder)
            if refers_to_folder:
                _change(config, changes)
                job = Job.from_values(job_values(config), job.folder)
        return Planned(job, overrides, config, changes, name)

    def _compose(self, fixed: tuple[str, ...], direct: tuple[str, ...]) -> tuple[DictConfig, bool]:
        config = self._composer(fixed)
        config.hydra.mode = RunMode.MULTIRUN
        # ${now:…} is then the same in every job.
        OmegaConf.copy_cache(self._master, config)
        with resolving(config):
            _check(config, {*map(key_of, fixed), *direct})
        return config, "output_dir" in references(config)


def _check(config: DictConfig, stated: Collection[str]) -> None:
    require_every_key(config)
    check_own_keys(config, stated)
    pass_stated_keys_to_own_method(config, stated)


def _change(config: DictConfig, changes: Mapping[str, Any]) -> None:
    for key, value in changes.items():
        OmegaConf.update(config, key, value, merge=False)


def literal(folder: Path) -> str:
    """The whole path, as a config's value."""
    return str(folder.absolute()).replace("${", "\\${")


def _own_subfolder(config: DictConfig) -> str | None:
    """The job's folder by the user's hydra.sweep.subdir, if there is one."""
    if not unresolved(config, "hydra.sweep")["subdir"]:
        return None
    subfolder = Path(str(config.hydra.sweep.subdir))
    if subfolder.is_absolute() or ".." in subfolder.parts:
        raise InputError(
            f"hydra.sweep.subdir={subfolder} leaves the sweep's folder. Keep it inside."
        )
    return str(subfolder)
