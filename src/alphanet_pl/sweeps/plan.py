"""From a command line to checked jobs, before any work is done."""

import copy
import json
import logging
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import xxhash
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from alphanet_pl.bundle.bundle import Bundle
from alphanet_pl.bundle.splits import SPLITS
from alphanet_pl.evaluation.accuracy import MEASURES
from alphanet_pl.evaluation.objectives import DEFAULT_OBJECTIVE, MEASURE_OF, Objective
from alphanet_pl.methods.registry import SHARED_KEYS
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.job_settings import NO_DDP, Job
from alphanet_pl.sweeps import ConfigFlags
from alphanet_pl.sweeps.composition import Composer, resolving
from alphanet_pl.sweeps.loader import record_overrides, unresolved
from alphanet_pl.sweeps.overrides import expanded, key_of, parsed, prepared, probes
from alphanet_pl.sweeps.values import (
    TOP_LEVEL,
    check_own_keys,
    job_values,
    pass_stated_keys_to_own_method,
    references,
    require_every_key,
)
from alphanet_pl.system.errors import InputError, listed


@dataclass(frozen=True)
class OptimizedMetric:
    measure: str
    split: str

    def __str__(self) -> str:
        return f"val/{self.measure}/{self.split}"

    def figure(self, run: Run) -> float:
        found = run.validation.get(self.measure, {}).get(self.split)
        if found is None:
            raise InputError(f"{run.folder} has no {self}. Choose another optimized_metric.")
        return found

    def require_measurable(self, bundle: Bundle) -> None:
        if bundle.val is None:
            raise InputError(
                f"A search for {self} needs validation data, and there is none. Provide some, or "
                "move a part of the test set to validation with data.val_from_test=0.2."
            )
        if bundle.test is not None and bundle.val.digest == bundle.test.digest:
            raise InputError(
                f"{bundle.val.features.source} is the test data too, and a search never tunes on "
                "that. Give other validation data, or use data.use_val=false "
                "data.val_from_test=0.2."
            )
        if not bundle.splits.masks[self.split][bundle.val.labels].any():
            raise InputError(
                f"{self} cannot be measured: {bundle.val.features.source} has no sample of a "
                f"{self.split} class. Choose another optimized_metric."
            )


def aims_of(stated: object, objective: Objective | None) -> list[OptimizedMetric]:
    """`stated` is optimized_metric: null for the objective, one figure, or a list of them."""
    if stated is None:
        return [OptimizedMetric(MEASURE_OF[objective or DEFAULT_OBJECTIVE], "overall")]
    is_list = isinstance(stated, Sequence) and not isinstance(stated, str) and len(stated) > 0
    return [_aim(str(each)) for each in (stated if is_list else [stated])]  # type: ignore[attr-defined]


def _aim(text: str) -> OptimizedMetric:
    if "test" in text.lower():
        raise InputError(
            f"optimized_metric={text} is refused: settings chosen on test data make the test "
            "figures optimistic. Use a validation figure, such as val/top1/few."
        )
    words = [MEASURE_OF.get(w, w) for w in re.split("[./]", text) if w not in ("result", "val")]
    measures, splits = ([w for w in words if w in kind] for kind in (MEASURES, SPLITS))
    if not words or len(measures) > 1 or len(splits) > 1 or len(words) > len(measures + splits):
        raise InputError(
            f"optimized_metric={text} is not a figure. Write val/MEASURE/SPLIT, with a measure "
            f"from {listed(MEASURES)} and a split from {listed(SPLITS)}."
        )
    return OptimizedMetric(next(iter(measures), "top1"), next(iter(splits), "overall"))


_SHOWN = ("k", "rho", "metric", "objective", "budget", "base_budget", "seed")


def folder_name(job: Job) -> str:
    """A name that depends on the job's settings alone, and not on its place in the sweep."""
    settings = job.description["settings"]
    words = [job.data_description["name"][:40], job.method.name]
    words += [_word(key, settings[key]) for key in _SHOWN if settings.get(key) is not None]
    # Defaults stay out, so that a setting added in a later version renames no folder.
    parts = (job.method, job.choices)
    changed = [each.model_dump(mode="json", exclude_defaults=True) for each in parts]
    fields = {key for each in parts for key in type(each).model_fields}
    if others := {key: value for key, value in settings.items() if key not in fields}:
        changed.append(others)
    stated = json.dumps([changed, job.data_description], sort_keys=True)
    return f"{safe('-'.join(words))[:200]}-{xxhash.xxh32_hexdigest(stated.encode())}"


def safe(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.,=+-]", "_", text).lstrip(".")


def _word(key: str, value: object) -> str:
    return f"{key}{value:.10g}" if isinstance(value, int | float) else str(value)[:20]


@dataclass(frozen=True, eq=False)
class PlannedJob:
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


def plan_run(config: DictConfig, overrides: Sequence[str], folder: Path) -> PlannedJob:
    config.hydra.mode = RunMode.RUN
    config.hydra.runtime.output_dir = literal(folder)
    with resolving(config):
        _check(config, {key_of(each) for each in overrides})
        return PlannedJob(Job.from_values(job_values(config), folder), overrides, config, {})


class SweepPlanner:
    """Composing takes a tenth of a second, so jobs that differ at the top level share a config."""

    def __init__(self, composer: Composer, master: DictConfig, folder: Path) -> None:
        self._composer, self._master, self._folder = composer, master, folder
        self._shared = cache(self._compose)
        self._value_of = cache(lambda override: parsed([override])[0].value())

    def __call__(self, overrides: Sequence[str], swept: Collection[str], number: int) -> PlannedJob:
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
        return PlannedJob(job, overrides, config, changes, name)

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


log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """`folder` is the run's folder or, for a sweep, the one that holds its jobs' folders.

    A sweeper plugin chooses its jobs as it goes, for the `aims`. Its plan holds only the jobs at
    the edges of its search space, which were made to check it.
    """

    planned: Sequence[PlannedJob]
    folder: Path
    is_sweep: bool
    config: DictConfig
    composer: Composer
    overrides: Sequence[str]
    optimized_metrics: Sequence[OptimizedMetric] = ()

    @property
    def jobs(self) -> list[Job]:
        return [each.job for each in self.planned]

    @property
    def launcher(self) -> str:
        return _plugin(self.config, "launcher")

    @property
    def is_on_slurm(self) -> bool:
        return self.launcher == "SlurmLauncher"

    @property
    def sweeper(self) -> str:
        return _plugin(self.config, "sweeper")


def make_plan(
    overrides: Sequence[str], *, multirun: bool = False, configs: ConfigFlags | None = None
) -> Plan:
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "LOCAL_RANK" in os.environ:
        raise InputError(f"This process is one of {os.environ['WORLD_SIZE']} in a group. {NO_DDP}.")
    multirun = multirun or any(re.match(r"\+?sweep=", override) for override in overrides)
    overrides = prepared(overrides, multirun=multirun)
    sweeps = [str(each.input_line) for each in parsed(overrides) if each.is_sweep_override()]
    composer = Composer(configs or ConfigFlags())
    overrides = composer.without_globs(overrides)
    config = composer(overrides, RunMode.MULTIRUN if multirun or sweeps else RunMode.RUN)
    is_search = _plugin(config, "sweeper") != "BasicSweeper"
    has_launcher = _plugin(config, "launcher") != "BasicLauncher"
    is_sweep = multirun or config.hydra.mode == RunMode.MULTIRUN or has_launcher or is_search
    if sweeps and not is_sweep:
        raise InputError(f"{sweeps[0]} lists several values. Add -m to run a job for each.")

    with resolving(config):
        if "jobs_per_task" not in config or "optimized_metric" not in config:
            require_every_key(config)
        size = config.jobs_per_task
        if not isinstance(size, int) or size < 1:
            raise InputError(f"jobs_per_task={size} is not possible: use 1 or more.")
        place = config.hydra.sweep.dir if is_sweep else config.hydra.run.dir
        folder = Path(str(place)).expanduser()
        if is_sweep:
            config.hydra.mode = RunMode.MULTIRUN
            planned = _sweep(SweepPlanner(composer, config, folder), config, overrides, is_search)
        else:
            planned = [plan_run(config, overrides, folder)]
        aims = aims_of(config.optimized_metric, planned[0].job.choices.objective)
        if config.optimized_metric is not None and not is_search:
            log.warning("optimized_metric has no effect without a sweeper: hydra/sweeper=optuna.")
    return Plan(planned, folder, is_sweep, config, composer, overrides, aims if is_search else ())


def distinct(planned: Iterable[PlannedJob]) -> list[PlannedJob]:
    """One job for each folder."""
    by_folder: dict[Path, PlannedJob] = {}
    for each in planned:
        if by_folder.setdefault(each.job.folder, each).name != each.name:
            raise InputError("hydra.sweep.subdir gives several jobs one folder. Leave it out.")
    return list(by_folder.values())


def _plugin(config: DictConfig, kind: str) -> str:
    return str((config.hydra[kind] or {}).get("_target_")).rpartition(".")[2]


def _sweep(
    planner: SweepPlanner, master: DictConfig, overrides: Sequence[str], is_search: bool
) -> list[PlannedJob]:
    params = master.hydra.sweeper.get("params") or {}
    preset = prepared([f"{key}={values}" for key, values in params.items()], multirun=True)
    grid, swept = (probes if is_search else expanded)([*preset, *overrides])
    by_name: dict[str, PlannedJob] = {}
    for job_overrides in grid:
        each = planner(job_overrides, swept, len(by_name))
        by_name.setdefault(each.name, each)
    if not swept and _plugin(master, "sweeper") == "OptunaSweeper":
        _require_search_space(master.hydra.sweeper)
    return distinct(by_name.values())


def _require_search_space(sweeper: DictConfig) -> None:
    if not sweeper.get("custom_search_space") and not sweeper.get("search_space"):
        raise InputError("There is nothing to search. Give ranges, as in 'rho=interval(0.1,2)'.")


def warn_of_unused_keys(plan: Plan) -> None:
    overrides, jobs = plan.overrides, plan.jobs
    used = {key for job in jobs for key in type(job.method).model_fields}
    unused = [each for each in overrides if each.partition("=")[0] in SHARED_KEYS - used]
    if unused:
        log.warning(f"{listed(unused)} has no effect on method={jobs[0].method.name}.")
