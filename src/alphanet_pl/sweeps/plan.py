"""Turning a command line into validated jobs, before any work is done."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig

from alphanet_pl.methods.registry import SHARED_KEYS
from alphanet_pl.runs.job_settings import NO_DDP, Job
from alphanet_pl.runs.tracking.logger_settings import find_agent_run
from alphanet_pl.sweeps import ConfigFlags
from alphanet_pl.sweeps.composition import Composer, resolving
from alphanet_pl.sweeps.job_configs import (
    PlannedJob,
    SweepJobFactory,
    drop_duplicates,
    drop_repetitions,
    plan_single_job,
    require_all_keys,
)
from alphanet_pl.sweeps.optimized_metric import OptimizedMetric, parse_optimized_metrics
from alphanet_pl.sweeps.overrides import (
    expand_grid,
    parse_overrides,
    prepare_overrides,
    probe_search_space,
    split_off_seeds,
)
from alphanet_pl.system.errors import InputError, listed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """Everything that a command will run: one job, a grid or a search.

    `folder` is the run's folder or, for a sweep, the one that holds its jobs' folders. In a search,
    the sweeper chooses jobs as it goes, for the `optimized_metrics`, and `planned` holds only the
    jobs that were made to check the search space. Each of its trials runs once for each override in
    `seeds`. `fitted_once` names the methods whose further seeds were left out of a grid.
    """

    planned: Sequence[PlannedJob]
    folder: Path
    is_sweep: bool
    config: DictConfig
    composer: Composer
    overrides: Sequence[str]
    optimized_metrics: Sequence[OptimizedMetric] = ()
    seeds: Sequence[str] = ()
    fitted_once: Sequence[str] = ()

    @property
    def jobs(self) -> list[Job]:
        """The jobs, without their configs."""
        return [each.job for each in self.planned]

    @property
    def launcher(self) -> str:
        """The name of the launcher's class."""
        return _plugin(self.config, "launcher")

    @property
    def is_on_slurm(self) -> bool:
        """Whether the jobs are submitted to Slurm."""
        return self.launcher == "SlurmLauncher"

    @property
    def sweeper(self) -> str:
        """The name of the sweeper's class."""
        return _plugin(self.config, "sweeper")


def make_plan(
    overrides: Sequence[str], *, multirun: bool = False, configs: ConfigFlags | None = None
) -> Plan:
    """Compose and check every job that the overrides ask for. No data is read or written."""
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "LOCAL_RANK" in os.environ:
        raise InputError(f"This process is one of {os.environ['WORLD_SIZE']} in a group. {NO_DDP}.")
    multirun = multirun or any(re.match(r"\+?sweep=", override) for override in overrides)
    overrides = prepare_overrides(overrides, multirun=multirun)
    sweeps = [
        str(each.input_line) for each in parse_overrides(overrides) if each.is_sweep_override()
    ]
    composer = Composer(configs or ConfigFlags())
    overrides = composer.expand_globs(overrides)
    config = composer(overrides, RunMode.MULTIRUN if multirun or sweeps else RunMode.RUN)
    is_search = _plugin(config, "sweeper") != "BasicSweeper"
    has_launcher = _plugin(config, "launcher") != "BasicLauncher"
    is_sweep = multirun or config.hydra.mode == RunMode.MULTIRUN or has_launcher or is_search
    if sweeps and not is_sweep:
        raise InputError(f"{sweeps[0]} lists several values. Add -m to run a job for each.")

    seeds: list[str] = []
    with resolving(config):
        if "jobs_per_task" not in config or "optimized_metric" not in config:
            require_all_keys(config)
        size = config.jobs_per_task
        if not isinstance(size, int) or size < 1:
            raise InputError(f"jobs_per_task={size} is not possible: use 1 or more.")
        output = config.hydra.sweep.dir if is_sweep else config.hydra.run.dir
        folder = Path(str(output)).expanduser()
        if is_sweep:
            config.hydra.mode = RunMode.MULTIRUN
            stated = [*_sweeper_params(config), *overrides]
            if is_search:
                stated, seeds = split_off_seeds(stated)
            planned = _sweep_jobs(
                SweepJobFactory(composer, config, folder), config, stated, seeds, is_search
            )
        else:
            planned = [plan_single_job(config, overrides, folder)]
        metrics = parse_optimized_metrics(config.optimized_metric, planned[0].job.choices.objective)
        if config.optimized_metric is not None and not is_search:
            log.warning("optimized_metric has no effect without a sweeper: hydra/sweeper=optuna.")
    optimized = metrics if is_search else ()
    if find_agent_run():
        _warn_if_agent_is_misled(planned[0].job, len(planned) > 1 or is_search)
    kept = drop_repetitions(planned)
    fitted_once = sorted({each.job.method.name for each in {*planned} - {*kept}})
    return Plan(kept, folder, is_sweep, config, composer, overrides, optimized, seeds, fitted_once)


def _warn_if_agent_is_misled(job: Job, has_several_jobs: bool) -> None:
    if job.logger.name != "wandb" and not job.logger.own:
        log.warning("A W&B agent started this job, and will get no results. Add logger=wandb.")
    elif has_several_jobs:
        log.warning(
            "A W&B agent started this sweep, and logs all its jobs as one run. Have the agent "
            "vary these settings instead, as parameters of its sweep."
        )


def _plugin(config: DictConfig, kind: str) -> str:
    return str((config.hydra[kind] or {}).get("_target_")).rpartition(".")[2]


def _sweeper_params(config: DictConfig) -> list[str]:
    """Return the entries of `hydra.sweeper.params` as overrides."""
    params = config.hydra.sweeper.get("params") or {}
    return prepare_overrides([f"{key}={values}" for key, values in params.items()], multirun=True)


def _sweep_jobs(
    make_job: SweepJobFactory,
    master: DictConfig,
    overrides: Sequence[str],
    seeds: Sequence[str],
    is_search: bool,
) -> list[PlannedJob]:
    """Make every job of a grid, or the few jobs that check a search space."""
    grid, swept = (probe_search_space if is_search else expand_grid)(overrides)
    if not swept and _plugin(master, "sweeper") == "OptunaSweeper":
        _require_search_space(master.hydra.sweeper)
    if seeds:
        grid, swept = [*grid, *([*grid[0], seed] for seed in seeds)], {*swept, "seed"}
    by_name: dict[str, PlannedJob] = {}
    for job_overrides in grid:
        each = make_job(job_overrides, swept, len(by_name))
        by_name.setdefault(each.name, each)
    return drop_duplicates(by_name.values())


def _require_search_space(sweeper: DictConfig) -> None:
    if not sweeper.get("custom_search_space") and not sweeper.get("search_space"):
        raise InputError(
            "There is nothing to search. Give ranges, as in 'rho=interval(0.1,2)'. Seeds only "
            "repeat each trial."
        )


def warn_of_unused_keys(plan: Plan) -> None:
    """Warn of overrides, such as rho, that none of the plan's methods takes."""
    overrides, jobs = plan.overrides, plan.jobs
    used = {key for job in jobs for key in type(job.method).model_fields}
    unused = [each for each in overrides if each.partition("=")[0] in SHARED_KEYS - used]
    if unused:
        log.warning(f"{listed(unused)} has no effect on method={jobs[0].method.name}.")
