"""The launcher that a sweeper plugin is given, so that its trials become our jobs."""

import logging
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher

from alphanet_pl.runs.folder import METRICS, Run
from alphanet_pl.runs.job import Progress
from alphanet_pl.sweeps.launching import run_batch
from alphanet_pl.sweeps.overrides import key_of, parsed, prepared
from alphanet_pl.sweeps.plan import Plan, distinct
from alphanet_pl.sweeps.planner import Planned, SweepPlanner
from alphanet_pl.sweeps.sweep import Status, grouped_by_input, run_each
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)

# Hydra instantiates a plugin only from this namespace. A real module there would be imported by
# every other Hydra program too.
_PLUGIN_MODULE = "hydra_plugins.alphanet_pl"


@dataclass(frozen=True)
class Trial:
    """`overrides` are those that the sweeper chose. Impossible ones get no folder."""

    number: int
    overrides: Sequence[str]
    status: Status
    folder: Path | None = None
    figures: Sequence[float] = ()


@dataclass
class Trials:
    """Stands in for the task function, and keeps every trial."""

    plan: Plan
    callbacks: Callbacks
    on_progress: Progress
    done: list[Trial] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._planner = SweepPlanner(self.plan.composer, self.plan.config, self.plan.folder)
        stated = parsed(self.plan.overrides)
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
        statuses = self._run(distinct(planned.values()))
        for trial in trials:
            if trial.number in planned:
                folder = planned[trial.number].job.folder
                trial = self._measured(replace(trial, status=statuses[folder], folder=folder))
            self.done.append(trial)
        self.on_progress(len(self.done), self._total)
        return [_job_return(trial) for trial in self.done[len(self.done) - len(batch) :]]

    @property
    def _total(self) -> int:
        return max(self.plan.config.hydra.sweeper.get("n_trials") or 0, len(self.done))

    def _planned(self, chosen: Sequence[str], number: int) -> Planned:
        overrides = prepared([*chosen, *self._fixed], multirun=False)
        swept = {each.partition("=")[0] for each in overrides if each not in self._fixed}
        return self._planner(overrides, swept, number)

    def _run(self, planned: Sequence[Planned]) -> dict[Path, Status]:
        # A resumed search replays its batches, which should not each wait in a cluster's queue.
        old = [each for each in planned if (each.job.folder / METRICS).exists()]
        pairs = zip(old, run_each(old, self.callbacks), strict=True)
        statuses = {each.job.folder: status for each, status in pairs if status.state == "skipped"}
        if new := grouped_by_input([each for each in planned if each.job.folder not in statuses]):
            results = run_batch(self.plan, new, self.callbacks, self._show_progress)
            statuses |= {each.job.folder: result for each, result in zip(new, results, strict=True)}
        return statuses

    def _show_progress(self, done: int, total: int) -> None:
        self.on_progress(len(self.done) + done, self._total)

    def _measured(self, trial: Trial) -> Trial:
        if trial.folder is None or trial.status.state == "failed":
            return trial
        run = Run.open(trial.folder)
        if run.metrics.get("val_use") == "fitted" and not run.metrics.get("held_out"):
            log.warning(
                f"{run.metrics['method']} has no held-out figures. If it learns from validation "
                "samples, this search favours the settings that overfit them."
            )
        return replace(trial, figures=[aim.figure(run) for aim in self.plan.aims])


def _job_return(trial: Trial) -> JobReturn:
    result = JobReturn(overrides=trial.overrides, working_dir=str(trial.folder))
    if trial.figures:
        result.status = JobStatus.COMPLETED
        result.return_value = trial.figures if len(trial.figures) > 1 else trial.figures[0]
    else:
        result.status, result.return_value = JobStatus.FAILED, InputError(trial.status.message)
    return result


class TrialLauncher(Launcher):
    __module__ = _PLUGIN_MODULE

    def setup(self, *, task_function: Any, **_: Any) -> None:
        self._trials: Trials = task_function

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        return self._trials(job_overrides)


def register_launcher() -> str:
    """Returns its _target_."""
    sys.modules[_PLUGIN_MODULE] = sys.modules[__name__]
    Plugins.instance().register(TrialLauncher)
    return f"{_PLUGIN_MODULE}.{TrialLauncher.__name__}"
