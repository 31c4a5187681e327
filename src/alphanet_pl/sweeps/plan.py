"""From a command line to checked jobs, before any work is done."""

import logging
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig

from alphanet_pl.methods.registry import SHARED_KEYS
from alphanet_pl.runs.settings import NO_DDP, Job
from alphanet_pl.sweeps.aims import Aim, aims_of
from alphanet_pl.sweeps.composition import Composer, resolving
from alphanet_pl.sweeps.configs import Configs
from alphanet_pl.sweeps.overrides import expanded, parsed, prepared, probes
from alphanet_pl.sweeps.planner import Planned, SweepPlanner, plan_run
from alphanet_pl.sweeps.values import require_every_key
from alphanet_pl.system.errors import InputError, listed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """`folder` is the run's folder or, for a sweep, the one that holds its jobs' folders.

    A sweeper plugin chooses its jobs as it goes, for the `aims`. Its plan holds only the jobs at
    the edges of its search space, which were made to check it.
    """

    planned: Sequence[Planned]
    folder: Path
    is_sweep: bool
    config: DictConfig
    composer: Composer
    overrides: Sequence[str]
    aims: Sequence[Aim] = ()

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
    overrides: Sequence[str], *, multirun: bool = False, configs: Configs | None = None
) -> Plan:
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "LOCAL_RANK" in os.environ:
        raise InputError(f"This process is one of {os.environ['WORLD_SIZE']} in a group. {NO_DDP}.")
    multirun = multirun or any(re.match(r"\+?sweep=", override) for override in overrides)
    overrides = prepared(overrides, multirun=multirun)
    sweeps = [str(each.input_line) for each in parsed(overrides) if each.is_sweep_override()]
    composer = Composer(configs or Configs())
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


def distinct(planned: Iterable[Planned]) -> list[Planned]:
    """One job for each folder."""
    by_folder: dict[Path, Planned] = {}
    for each in planned:
        if by_folder.setdefault(each.job.folder, each).name != each.name:
            raise InputError("hydra.sweep.subdir gives several jobs one folder. Leave it out.")
    return list(by_folder.values())


def _plugin(config: DictConfig, kind: str) -> str:
    return str((config.hydra[kind] or {}).get("_target_")).rpartition(".")[2]


def _sweep(
    planner: SweepPlanner, master: DictConfig, overrides: Sequence[str], is_search: bool
) -> list[Planned]:
    params = master.hydra.sweeper.get("params") or {}
    preset = prepared([f"{key}={values}" for key, values in params.items()], multirun=True)
    grid, swept = (probes if is_search else expanded)([*preset, *overrides])
    by_name: dict[str, Planned] = {}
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
