"""A sweep whose jobs a sweeper plugin chooses, such as hydra/sweeper=optuna."""

import copy
import logging
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL
from alphanet_pl.runs.folder import METRICS, Run, is_multilabel
from alphanet_pl.runs.job import Progress, open_input
from alphanet_pl.sweeps.composition import resolving
from alphanet_pl.sweeps.hydra_internals import Callbacks
from alphanet_pl.sweeps.job_configs import (
    PlannedJob,
    SweepJobFactory,
    drop_duplicates,
    drop_repetitions,
    escape_path,
)
from alphanet_pl.sweeps.launching import Status, group_by_input, multirun, run_batch, run_each
from alphanet_pl.sweeps.optimized_metric import OptimizedMetric
from alphanet_pl.sweeps.overrides import key_of, parse_overrides, prepare_overrides
from alphanet_pl.sweeps.plan import Plan
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)

# Hydra instantiates a plugin only from this namespace. A real module there would be imported by
# every other Hydra program too.
_PLUGIN_MODULE = "hydra_plugins.alphanet_pl"
# A trial has the first of these states that any of its seeds has.
_STATES = ("failed", "finished", "skipped")
_NO_STORAGE = (
    " Optuna 2's databases do not work with SQLAlchemy 2. Leave hydra.sweeper.storage out: a "
    "search resumes from its folder."
)


@dataclass(frozen=True)
class Trial:
    """One setting that the sweeper proposed, and its values of the optimised metrics.

    `overrides` are those that the sweeper chose. `folders` has the run of each seed, or nothing if
    the settings are invalid, and `scores` has each metric's mean over those runs.
    """

    number: int
    overrides: Sequence[str]
    status: Status
    folders: Sequence[Path] = ()
    scores: Sequence[float] = ()

    @property
    def folder(self) -> Path | None:
        """The run of the first seed."""
        return self.folders[0] if self.folders else None


@dataclass(frozen=True)
class Search:
    """The outcome of a search.

    `signs` has 1 for each metric that is maximised and -1 for one that is minimised. `stop` is why
    the sweeper gave up, if it did.
    """

    optimized_metrics: Sequence[OptimizedMetric]
    signs: Sequence[int]
    trials: Sequence[Trial]
    stop: str | None

    def ranked(self) -> list[Trial]:
        """Return the trials, best first. Of those that are one job, only the earliest is kept."""
        first = {trial.folder: trial for trial in reversed(self.trials) if trial.scores}
        return sorted(first.values(), key=lambda t: ([-x for x in self._gains(t)], t.number))

    def best(self) -> list[Trial]:
        """Return the best trial or, with several metrics, the Pareto front."""
        front: list[Trial] = []
        for trial in self.ranked():
            pairs = (zip(self._gains(each), self._gains(trial), strict=True) for each in front)
            if not any(all(a >= b for a, b in pair) for pair in pairs):
                front.append(trial)
        return front

    def _gains(self, trial: Trial) -> list[float]:
        return [sign * value for sign, value in zip(self.signs, trial.scores, strict=True)]


def run_search(plan: Plan, on_progress: Progress) -> Search:
    """Let the plan's sweeper propose trials, and run them through the plan's launcher."""
    config, stop = _sweeper_config(plan), None
    signs = _set_directions(config.hydra.sweeper, plan)
    _require_measurable(plan)
    with multirun(plan) as callbacks, resolving(config):
        trials = _TrialRunner(plan, callbacks, on_progress)
        context = HydraContext(plan.composer.loader, callbacks)
        arguments = [each for each in config.hydra.overrides.task if not each.startswith("~")]
        if plan.seeds:
            arguments = [each for each in arguments if key_of(each) != "seed"]
        try:
            sweeper = Plugins.instance().instantiate_sweeper(
                hydra_context=context,
                task_function=trials,
                config=config,
            )
            sweeper.sweep(arguments)
        except Exception as error:
            stop = " ".join(str(error.__cause__ or error).splitlines()[:3]) or type(error).__name__
            if not trials.done and isinstance(error, InputError | OSError):
                raise
            if not trials.done:
                fix = _NO_STORAGE if config.hydra.sweeper.get("storage") else ""
                raise InputError(
                    f"{plan.sweeper} did not start: {stop}\nCheck hydra.sweeper.*.{fix}"
                ) from error
    return Search(trials.metrics, signs, trials.done, stop)


@dataclass
class _TrialRunner:
    """The task function that the sweeper calls. It runs batches of trials and records them."""

    plan: Plan
    callbacks: Callbacks
    on_progress: Progress
    done: list[Trial] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.metrics = self.plan.optimized_metrics
        self._make_job = SweepJobFactory(self.plan.composer, self.plan.config, self.plan.folder)
        stated = parse_overrides(self.plan.overrides)
        self._fixed = [str(each.input_line) for each in stated if not each.is_sweep_override()]

    def __call__(self, batch: Sequence[Sequence[str]]) -> list[JobReturn]:
        trials, planned = [], {}
        fixed = {key_of(each) for each in self._fixed}
        for number, overrides in enumerate(batch, len(self.done)):
            chosen = [each for each in overrides if key_of(each) not in fixed]
            trials.append(Trial(number, chosen, Status("failed")))
            try:
                planned[number] = self._planned(chosen, number)
            except InputError as error:
                trials[-1] = replace(trials[-1], status=Status("failed", str(error)))
        statuses = self._run(drop_duplicates(each for jobs in planned.values() for each in jobs))
        for trial in trials:
            if trial.number in planned:
                folders = [each.job.folder for each in planned[trial.number]]
                status = min((statuses[f] for f in folders), key=lambda s: _STATES.index(s.state))
                trial = self._measured(replace(trial, status=status, folders=folders))
            self.done.append(trial)
        self.on_progress(len(self.done), self._total)
        return [_job_return(trial) for trial in self.done[len(self.done) - len(batch) :]]

    @property
    def _total(self) -> int:
        return max(self.plan.config.hydra.sweeper.get("n_trials") or 0, len(self.done))

    def _planned(self, chosen: Sequence[str], number: int) -> list[PlannedJob]:
        """Make a trial's jobs, one for each seed."""
        jobs = []
        for seed in [[each] for each in self.plan.seeds] or [[]]:
            overrides = prepare_overrides([*chosen, *self._fixed, *seed], multirun=False)
            swept = {each.partition("=")[0] for each in overrides if each not in self._fixed}
            jobs.append(self._make_job(overrides, swept, number))
        return drop_repetitions(jobs)

    def _run(self, planned: Sequence[PlannedJob]) -> dict[Path, Status]:
        # A resumed search replays its batches, which should not each wait in a cluster's queue.
        old = [each for each in planned if (each.job.folder / METRICS).exists()]
        pairs = zip(old, run_each(old, self.callbacks), strict=True)
        statuses = {each.job.folder: status for each, status in pairs if status.state == "skipped"}
        if new := group_by_input([each for each in planned if each.job.folder not in statuses]):
            results = run_batch(self.plan, new, self.callbacks, self._show_progress)
            statuses |= {each.job.folder: result for each, result in zip(new, results, strict=True)}
        return statuses

    def _show_progress(self, done: int, total: int) -> None:
        self.on_progress(len(self.done) + done // max(1, len(self.plan.seeds)), self._total)

    def _measured(self, trial: Trial) -> Trial:
        if trial.folder is None or trial.status.state == "failed":
            return trial
        run, *others = map(Run.open, trial.folders)
        if run.metrics.get("val_use") == "fitted" and not run.metrics.get("held_out"):
            log.warning(
                f"{run.metrics['method']} has no out-of-fold results. If it learns from validation "
                "samples, this search favours the settings that overfit them."
            )
        task = MULTILABEL if is_multilabel(run.metrics) else SINGLE_LABEL
        self.metrics = [each.for_task(task) for each in self.metrics]
        means = [fmean(map(each.read, (run, *others))) for each in self.metrics]
        return replace(trial, scores=means)


def _job_return(trial: Trial) -> JobReturn:
    result = JobReturn(overrides=trial.overrides, working_dir=str(trial.folder))
    if trial.scores:
        result.status = JobStatus.COMPLETED
        result.return_value = trial.scores if len(trial.scores) > 1 else trial.scores[0]
    else:
        result.status, result.return_value = JobStatus.FAILED, InputError(trial.status.message)
    return result


class TrialLauncher(Launcher):
    """The launcher that a sweeper is given. It hands each batch of trials back to us."""

    __module__ = _PLUGIN_MODULE

    def setup(self, *, task_function: Any, **_: Any) -> None:
        """Keep the function that runs trials."""
        self._trials: _TrialRunner = task_function

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        """Run one batch of trials."""
        return self._trials(job_overrides)


def _register_launcher() -> str:
    """Register TrialLauncher as a plugin, and return its _target_."""
    sys.modules[_PLUGIN_MODULE] = sys.modules[__name__]
    Plugins.instance().register(TrialLauncher)
    return f"{_PLUGIN_MODULE}.{TrialLauncher.__name__}"


def _sweeper_config(plan: Plan) -> DictConfig:
    config = copy.deepcopy(plan.config)
    OmegaConf.set_readonly(config.hydra, False)
    with open_dict(config):
        config.hydra.sweep.dir = escape_path(plan.folder)
        if plan.seeds and config.hydra.sweeper.get("params"):
            config.hydra.sweeper.params.pop("seed", None)
        config.hydra.launcher = None
        config.hydra.launcher = {"_target_": _register_launcher()}
    return config


def _set_directions(sweeper: DictConfig, plan: Plan) -> list[int]:
    """Complete Optuna's settings, and return the sign of each metric."""
    if plan.sweeper != "OptunaSweeper":
        log.warning(f"Higher values are better. Make sure that {plan.sweeper} maximises.")
        return [1] * len(plan.optimized_metrics)
    for key in ("n_trials", "n_jobs"):
        if sweeper[key] < 1:
            raise InputError(f"hydra.sweeper.{key}={sweeper[key]} is not possible: use 1 or more.")
    # With a seed, the same command proposes the same trials, and so resumes from their folders.
    # A stored study goes on by itself, and would only repeat its first draws.
    if sweeper.storage is None and sweeper.sampler.get("seed", 0) is None:
        sweeper.sampler.seed = 0
    stated = sweeper.direction
    directions = (
        list(stated) if OmegaConf.is_list(stated) else [stated] * len(plan.optimized_metrics)
    )
    if len(directions) != len(plan.optimized_metrics) or {*directions} - {"maximize", "minimize"}:
        raise InputError(
            f"hydra.sweeper.direction={stated} is not possible: give maximize or minimize, once "
            "or for each metric in optimized_metric."
        )
    if "minimize" in directions:
        log.warning("Higher values are better, so direction=minimize looks for the worst trial.")
    sweeper.direction = directions
    return [1 if direction == "maximize" else -1 for direction in directions]


def _require_measurable(plan: Plan) -> None:
    for job in {job.data: job for job in plan.jobs}.values():
        try:
            bundle = open_input(job.data, job.cache).bundle
        except (InputError, OSError):
            # Under Slurm, only the nodes may see the input.
            if plan.is_on_slurm:
                continue
            raise
        for metric in plan.optimized_metrics:
            metric.for_task(bundle.task).require_measurable(bundle)
