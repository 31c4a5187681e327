"""From a command line to checked jobs, before any work is done."""

import copy
import json
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import xxhash
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.methods.registry import SHARED_KEYS
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.settings import NO_DDP, Job
from alphanet_pl.sweeps.composition import Composer, resolving
from alphanet_pl.sweeps.overrides import expanded, parsed, prepared
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.settings import unknown_key

log = logging.getLogger(__name__)

_GROUPS = ("data", "method", "trainer", "callbacks", "logger", "paths")
_TOP_LEVEL = (*sorted(SHARED_KEYS), *Choices.model_fields, "jobs_per_task")


@dataclass(frozen=True)
class Plan:
    """`folder` is the run's folder or, for a sweep, the one that holds its jobs' folders."""

    jobs: Sequence[Job]
    folder: Path
    is_sweep: bool
    config: DictConfig
    composer: Composer

    @property
    def launcher(self) -> str:
        return _launcher(self.config)


def make_plan(
    overrides: Sequence[str], *, multirun: bool = False, config_dir: Path | None = None
) -> Plan:
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "LOCAL_RANK" in os.environ:
        raise InputError(f"This process is one of {os.environ['WORLD_SIZE']} in a group. {NO_DDP}.")
    multirun = multirun or any(re.match(r"\+?sweep=", override) for override in overrides)
    overrides = prepared(overrides, multirun=multirun)
    sweeps = [str(each.input_line) for each in parsed(overrides) if each.is_sweep_override()]
    composer = Composer(config_dir)
    config = composer(overrides)
    if not str(config.hydra.sweeper._target_).endswith("BasicSweeper"):
        raise InputError("Only grid sweeps are supported. Leave hydra/sweeper out.")
    if not isinstance(config.jobs_per_task, int) or config.jobs_per_task < 1:
        raise InputError(f"jobs_per_task={config.jobs_per_task} is not possible: use 1 or more.")
    is_sweep = (
        multirun or config.hydra.mode == RunMode.MULTIRUN or _launcher(config) != "BasicLauncher"
    )
    if sweeps and not is_sweep:
        raise InputError(f"{sweeps[0]} lists several values. Add -m to run a job for each.")

    with resolving():
        folder = Path(
            str(config.hydra.sweep.dir if is_sweep else config.hydra.run.dir)
        ).expanduser()
        if is_sweep:
            jobs = _sweep_jobs(composer, config, overrides, folder)
        else:
            jobs = [_job(_without_hydra(config), folder)]
    used = {key for job in jobs for key in type(job.method).model_fields}
    unused = [
        override for override in overrides if override.partition("=")[0] in SHARED_KEYS - used
    ]
    if unused:
        log.warning(f"{listed(unused)} has no effect on method={jobs[0].method.name}.")
    return Plan(jobs, folder, is_sweep, config, composer)


def _launcher(config: DictConfig) -> str:
    return str(config.hydra.launcher._target_).rpartition(".")[2]


def _without_hydra(config: DictConfig) -> DictConfig:
    return OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])


def _job(config: DictConfig, folder: Path) -> Job:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    for key in values.keys() - {*_GROUPS, *_TOP_LEVEL}:
        raise InputError(unknown_key(str(key), list(_TOP_LEVEL)))
    for key in (*_GROUPS, *_TOP_LEVEL):
        if key not in values or (key in _GROUPS and not isinstance(values[key], dict)):
            raise InputError(f"{key} cannot be removed or emptied. Give it a value instead.")
    return Job.from_values(values, folder)


def _sweep_jobs(
    composer: Composer, master: DictConfig, overrides: Sequence[str], folder: Path
) -> list[Job]:
    preset = [f"{key}={values}" for key, values in (master.hydra.sweeper.params or {}).items()]
    grid, swept = expanded([*preset, *overrides])
    # Composing takes a tenth of a second, so swept values are set on a copy instead.
    direct = swept & set(_TOP_LEVEL)
    compose = cache(lambda fixed: _without_hydra(composer(fixed)))
    value_of = cache(lambda override: parsed([override])[0].value())
    jobs: dict[str, Job] = {}
    for job_overrides in grid:
        by_key = {override.partition("=")[0]: override for override in job_overrides}
        config = copy.deepcopy(compose(tuple(o for key, o in by_key.items() if key not in direct)))
        for key in direct:
            config[key] = value_of(by_key[key])
        job = _job(config, folder)
        name = folder_name(job)
        if name not in jobs:
            swept_overrides = [by_key[key] for key in by_key if key in swept]
            subfolder = _own_subfolder(master, config, len(jobs), swept_overrides) or name
            jobs[name] = replace(job, folder=folder / subfolder)
    if len({job.folder for job in jobs.values()}) < len(jobs):
        raise InputError("hydra.sweep.subdir gives several jobs one folder. Leave it out.")
    return list(jobs.values())


def folder_name(job: Job) -> str:
    """A name that depends on the job's settings alone, and not on its place in the sweep."""
    settings = job.description["settings"]
    shown = (
        key for key in ("k", "rho", "metric", "budget", "seed") if settings.get(key) is not None
    )
    words = [job.data_description["name"][:40], job.method.name]
    words += [settings[key] if key == "metric" else f"{key}{settings[key]:.10g}" for key in shown]
    # Defaults stay out, so that a setting added in a later version renames no folder.
    changed = [each.model_dump(exclude_defaults=True) for each in (job.method, job.choices)]
    stated = json.dumps([changed, job.data_description], sort_keys=True)
    return _safe("-".join([*words, xxhash.xxh32_hexdigest(stated.encode())]))


def _safe(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.,=+-]", "_", text).lstrip(".")


def _own_subfolder(
    master: DictConfig, config: DictConfig, number: int, swept: list[str]
) -> str | None:
    """The job's folder by the user's hydra.sweep.subdir, if there is one."""
    template = OmegaConf.to_container(master.hydra.sweep)["subdir"]  # type: ignore[call-overload,index]
    if not template:
        return None
    with open_dict(config):
        job = {
            "num": number,
            "id": number,
            "override_dirname": _safe(",".join(sorted(swept)))[:200],
        }
        config.hydra = {"job": job, "sweep": {"subdir": template}}
    subfolder = Path(str(config.hydra.sweep.subdir))
    if subfolder.is_absolute() or ".." in subfolder.parts:
        raise InputError(
            f"hydra.sweep.subdir={subfolder} leaves the sweep's folder. Keep it inside."
        )
    return str(subfolder)
