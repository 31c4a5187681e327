"""Turning a composed config into a validated job, and naming its folder in a sweep."""

import copy
import difflib
import json
import logging
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import xxhash
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.registry import SHARED_KEYS, configured_class
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.job_settings import Job, PathSettings
from alphanet_pl.sweeps.class_values import CLASS_KEYS, read_class_values
from alphanet_pl.sweeps.composition import Composer, resolving
from alphanet_pl.sweeps.loader import BASE, record_overrides, unresolved
from alphanet_pl.sweeps.overrides import key_of, parse_overrides
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.settings import unknown_key

log = logging.getLogger(__name__)

_GROUPS = ("data", "method", "trainer", "callbacks", "logger", "paths")
_TOP_LEVEL = (*sorted(SHARED_KEYS), *Choices.model_fields, "jobs_per_task", "optimized_metric")
_IN_FOLDER_NAME = ("k", "rho", "metric", "objective", "budget", "base_budget", "seed")


@dataclass(frozen=True, eq=False)
class PlannedJob:
    """A job together with its Hydra config.

    The config is kept as `changes` to one that many jobs share. In a sweep, `name` stands for the
    settings: jobs with the same name are the same job.
    """

    job: Job
    overrides: Sequence[str]
    shared: DictConfig
    changes: Mapping[str, Any]
    name: str = ""

    def shared_config(self) -> DictConfig:
        """Set the shared config to this job's values, which last until the next job does so."""
        record_overrides(self.shared, self.overrides)
        _change(self.shared, self.changes)
        return self.shared

    def config(self) -> DictConfig:
        """Build this job's own copy of the config."""
        return copy.deepcopy(self.shared_config())


def plan_single_job(config: DictConfig, overrides: Sequence[str], folder: Path) -> PlannedJob:
    """Validate the config of a run outside a sweep, and return its job."""
    config.hydra.mode = RunMode.RUN
    config.hydra.runtime.output_dir = escape_path(folder)
    with resolving(config):
        _check(config, {key_of(each) for each in overrides})
        return PlannedJob(Job.from_values(_job_values(config), folder), overrides, config, {})


class SweepJobFactory:
    """Makes the jobs of a sweep from their overrides.

    Composing takes a tenth of a second, so jobs that differ only in top-level keys share a config.
    """

    def __init__(self, composer: Composer, master: DictConfig, folder: Path) -> None:
        self._composer, self._master, self._folder = composer, master, folder
        self._shared = cache(self._compose)
        self._value_of = cache(lambda override: parse_overrides([override])[0].value())

    def __call__(self, overrides: Sequence[str], swept: Collection[str], number: int) -> PlannedJob:
        """Make job `number`. `swept` has the keys whose values differ between jobs."""
        by_key = {override.partition("=")[0]: override for override in overrides}
        direct = tuple(key for key in by_key if key in swept and key in _TOP_LEVEL)
        fixed = tuple(override for key, override in by_key.items() if key not in direct)
        config, refers_to_folder = self._shared(fixed, direct)
        varied = ",".join(sorted(by_key[key] for key in by_key if key in swept))
        changes = {key: self._value_of(by_key[key]) for key in direct} | {
            "hydra.job.num": number,
            "hydra.job.id": str(number),
            "hydra.job.override_dirname": _sanitise(varied)[:200],
            # A placeholder: the folder is named after the settings, which are resolved first.
            "hydra.runtime.output_dir": ".",
        }
        with resolving(config):
            _change(config, changes)
            job = Job.from_values(_job_values(config), self._folder)
            name = _folder_name(job)
            job = replace(job, folder=self._folder / (_own_subfolder(config) or name))
            changes["hydra.runtime.output_dir"] = escape_path(job.folder)
            if refers_to_folder:
                _change(config, changes)
                job = Job.from_values(_job_values(config), job.folder)
        return PlannedJob(replace(job, is_in_sweep=True), overrides, config, changes, name)

    def _compose(self, fixed: tuple[str, ...], direct: tuple[str, ...]) -> tuple[DictConfig, bool]:
        config = self._composer(fixed)
        config.hydra.mode = RunMode.MULTIRUN
        # ${now:…} is then the same in every job.
        OmegaConf.copy_cache(self._master, config)
        with resolving(config):
            _check(config, {*map(key_of, fixed), *direct})
        return config, "output_dir" in _references(config)


def drop_duplicates(planned: Iterable[PlannedJob]) -> list[PlannedJob]:
    """Keep one job for each folder, and refuse different jobs that share one."""
    by_folder: dict[Path, PlannedJob] = {}
    for each in planned:
        if by_folder.setdefault(each.job.folder, each).name != each.name:
            raise InputError("hydra.sweep.subdir gives several jobs one folder. Leave it out.")
    return list(by_folder.values())


def drop_repetitions(planned: Iterable[PlannedJob]) -> list[PlannedJob]:
    """Keep only the first seed of each setting of a method that does not depend on the seed."""
    kept: dict[str, PlannedJob] = {}
    for each in planned:
        job = each.job
        if job.method.traits.is_deterministic:
            job = replace(job, choices=job.choices.model_copy(update={"seed": 0}))
        kept.setdefault(_folder_name(job), each)
    return list(kept.values())


def escape_path(folder: Path) -> str:
    """Return the absolute path, escaped so that OmegaConf finds no interpolation in it."""
    return str(folder.absolute()).replace("${", "\\${")


def require_all_keys(config: DictConfig) -> None:
    """Refuse a config that lacks one of the top-level keys or groups."""
    written: Any = OmegaConf.to_container(config)
    for key in (*_GROUPS, *_TOP_LEVEL):
        if key not in written or (key in _GROUPS and not isinstance(written[key], dict | str)):
            fix = "Give it a value instead."
            if config.hydra.job.config_name != "config" or len({*_TOP_LEVEL} - {*written}) > 1:
                fix = f"A config of your own begins with `defaults: [{BASE}, _self_]`."
            raise InputError(f"{key} cannot be removed or emptied. {fix}")


def _folder_name(job: Job) -> str:
    """Name a job's folder after its settings alone, whatever its position in the sweep."""
    settings = job.description["settings"]
    data = job.data_description
    imbalance = [_word("imbalance", data["imbalance"])] if data.get("imbalance") else []
    words = [data["name"][:40], *imbalance, job.method.name]
    words += [_word(key, settings[key]) for key in _IN_FOLDER_NAME if settings.get(key) is not None]
    # Defaults stay out, so that a setting added in a later version renames no folder.
    parts = (job.method, job.choices)
    changed = [each.model_dump(mode="json", exclude_defaults=True) for each in parts]
    fields = {key for each in parts for key in type(each).model_fields}
    if others := {key: value for key, value in settings.items() if key not in fields}:
        changed.append(others)
    # Labels may be a mix of numbers and text, which can be sorted only once JSON made them text.
    stated = json.dumps(json.loads(json.dumps([changed, data])), sort_keys=True)
    return f"{_sanitise('-'.join(words))[:200]}-{xxhash.xxh32_hexdigest(stated.encode())}"


def _sanitise(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.,=+-]", "_", text).lstrip(".")


def _word(key: str, value: object) -> str:
    return f"{key}{value:.10g}" if isinstance(value, int | float) else str(value)[:20]


def _own_subfolder(config: DictConfig) -> str | None:
    """Return the job's folder according to hydra.sweep.subdir, if the user set that."""
    if not unresolved(config, "hydra.sweep")["subdir"]:
        return None
    subfolder = Path(str(config.hydra.sweep.subdir))
    if subfolder.is_absolute() or ".." in subfolder.parts:
        raise InputError(
            f"hydra.sweep.subdir={subfolder} leaves the sweep's folder. Keep it inside."
        )
    return str(subfolder)


def _change(config: DictConfig, changes: Mapping[str, Any]) -> None:
    for key, value in changes.items():
        OmegaConf.update(config, key, value, merge=False)


def _check(config: DictConfig, stated: Collection[str]) -> None:
    require_all_keys(config)
    _check_own_keys(config, stated)
    _pass_stated_keys_to_own_method(config, stated)


def _references(config: DictConfig) -> str:
    """Join all the values that contain an interpolation."""
    return "\n".join(text for text in _texts(OmegaConf.to_container(config)) if "${" in text)


def _check_own_keys(config: DictConfig, stated: Collection[str]) -> None:
    """Accept an unknown key if an interpolation refers to it. Otherwise it may be a typo."""
    known = [*_TOP_LEVEL, *_GROUPS, *(f"paths.{key}" for key in PathSettings.model_fields)]
    present = [*map(str, config), *(f"paths.{key}" for key in unresolved(config, "paths"))]
    for key in (key for key in present if key not in (*known, "hydra")):
        last = re.escape(key.rpartition(".")[2])
        if re.search(rf"\$\{{(?:[^}}]*[.:,\s])?{last}[\s.,\[}}]", _references(config)):
            continue
        is_stated = any(each == key or each.startswith(f"{key}.") for each in stated)
        if is_stated or difflib.get_close_matches(key, known, n=1, cutoff=0.75):
            raise InputError(unknown_key(key, known))
        log.warning(f"{key} in your config is not a setting, and nothing refers to it.")


def _pass_stated_keys_to_own_method(config: DictConfig, stated: Collection[str]) -> None:
    """Pass top-level keys such as k to a user's method, but only those that the user set."""
    method = unresolved(config, "method")
    shared = SHARED_KEYS & {*stated} - {*method}
    if shared and method.get("name") not in METHODS:
        names: dict[str, Any] = {
            key: config.method[key] for key in ("name", "_target_") if key in method
        }
        with open_dict(config):
            for key in shared & {*configured_class(names).model_fields}:
                config.method[key] = f"${{{key}}}"


def _job_values(config: DictConfig) -> dict[str, Any]:
    values = {key: _resolved(config[key]) for key in (*_GROUPS, *_TOP_LEVEL) if key != "paths"}
    for key in _GROUPS:
        if not isinstance(config[key], DictConfig):
            raise InputError(f"{key}={config[key]} is not possible: it is a group of settings.")
    values["trainer"].pop("max_epochs", None)
    for key in CLASS_KEYS:
        group, _, name = key.rpartition(".")
        settings = values[group] if group else values
        settings[name] = read_class_values(key, settings.get(name))
    paths = (key for key in config.paths if key in PathSettings.model_fields)
    return values | {"paths": {key: _resolved(config.paths[key]) for key in paths}}


def _resolved(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)
