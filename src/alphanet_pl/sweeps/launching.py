"""Running a sweep's jobs, in this process or through a Hydra launcher."""

import copy
import gc
import json
import logging
import multiprocessing
import os
import shutil
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Literal

import torch
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.runs.job import Progress, announce, open_input
from alphanet_pl.runs.job_settings import Job
from alphanet_pl.runs.tracking.deliveries import SweepLedger, reporting_deliveries
from alphanet_pl.sweeps import slurm
from alphanet_pl.sweeps.composition import resolving
from alphanet_pl.sweeps.hydra_internals import Callbacks, ConfigLoaderImpl, job_error
from alphanet_pl.sweeps.hydra_job import is_our_config, make_callbacks, run_planned
from alphanet_pl.sweeps.job_configs import PlannedJob, escape_path
from alphanet_pl.sweeps.plan import Plan
from alphanet_pl.system.errors import InputError, explain
from alphanet_pl.system.signals import raise_if_interrupted
from alphanet_pl.system.writing import write_json, write_text

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Status:
    """How a job of a sweep ended.

    `message` says why it failed. `warnings` are those that it logged in another process.
    """

    state: Literal["finished", "skipped", "failed"]
    message: str = ""
    warnings: Sequence[str] = ()


def run_sweep(plan: Plan, on_progress: Progress) -> list[tuple[Job, Status]]:
    """Run every job of a grid, and return each with its status."""
    planned = group_by_input(plan.planned)
    first, last = planned[0].job, planned[-1].job
    # Report a bad input once, not for each job. Under Slurm, perhaps only the nodes can read it.
    if first.data == last.data and not plan.is_on_slurm:
        open_input(first.data, first.cache)
    with multirun(plan) as callbacks:
        statuses = run_batch(plan, planned, callbacks, on_progress)
    return [(each.job, status) for each, status in zip(planned, statuses, strict=True)]


@contextmanager
def multirun(plan: Plan) -> Iterator[Callbacks]:
    """Do what Hydra does before and after a whole sweep, and yield its callbacks."""
    if plan.is_on_slurm:
        slurm.require_sbatch()
    callbacks, record = make_callbacks(plan.config), plan.folder / "multirun.yaml"
    callbacks.on_multirun_start(plan.config, config_name=plan.composer.name)
    if not record.exists() or is_our_config(record):
        write_text(record, OmegaConf.to_yaml(plan.config))
    with reporting_deliveries(plan.folder):
        yield callbacks
    callbacks.on_multirun_end(plan.config, config_name=plan.composer.name)


def run_batch(
    plan: Plan, planned: Sequence[PlannedJob], callbacks: Callbacks, on_progress: Progress
) -> list[Status]:
    """Run some of a sweep's jobs through its launcher, and wait for their statuses."""
    jobs = [each.job for each in planned]
    for job in jobs:
        announce(job)
    if plan.launcher == "BasicLauncher":
        statuses = []
        for status in run_each(planned, callbacks):
            statuses.append(status)
            on_progress(len(statuses), len(jobs))
        return statuses
    with resolving(plan.config):
        holds_gpu = plan.is_on_slurm and slurm.asks_for_gpu(plan.config.hydra.launcher)
        may_use_gpu = holds_gpu and not slurm.warn_if_gpu_unusable(jobs)
        statuses = _launch(plan, planned, on_progress)
    if may_use_gpu:
        pairs = zip(jobs, statuses, strict=True)
        slurm.warn_if_gpu_unused([job for job, status in pairs if status.state == "finished"])
    return statuses


def group_by_input(planned: Sequence[PlannedJob]) -> list[PlannedJob]:
    """Put jobs with the same input next to each other, as a process holds one input at a time."""
    order = {data: at for at, data in enumerate(dict.fromkeys(each.job.data for each in planned))}
    return sorted(planned, key=lambda each: order[each.job.data])


def run_each(planned: Sequence[PlannedJob], callbacks: Callbacks, gpu: int = 0) -> Iterator[Status]:
    """Run jobs one after another in this process. A failure does not stop the others."""
    for each in planned:
        raise_if_interrupted()
        try:
            _, was_finished = run_planned(each, callbacks, gpu=gpu)
            status = Status("skipped" if was_finished else "finished")
        except Exception as error:
            status = Status("failed", explain(error))
        # A finished Trainer is a reference cycle that holds its tensors. Freezing what survives
        # keeps the next collection from walking all of PyTorch again.
        gc.collect()
        gc.freeze()
        yield status


@dataclass(frozen=True)
class Tasks:
    """The function that a launcher calls, once for each batch of jobs.

    Each job's status is written to a file, so that it is not lost if the task dies later.
    """

    batches: Sequence[Sequence[tuple[int, PlannedJob]]]
    statuses: Path
    threads: int | None
    working_folder: Path = field(default_factory=Path.cwd)
    ledger: SweepLedger | None = field(default_factory=SweepLedger.current)

    def __call__(self, config: DictConfig) -> None:
        threads = self.threads or int(os.environ.get("SLURM_CPUS_PER_TASK", "0"))
        if threads:
            torch.set_num_threads(threads)
        # This points to a W&B process on the submitting machine, which a node cannot reach.
        os.environ.pop("WANDB_SERVICE", None)
        numbers, planned = zip(*self.batches[config.task], strict=True)
        # Paths are relative to where the command was given, wherever this worker was started.
        with (
            _collecting_warnings() as warnings,
            chdir(self.working_folder) if self.working_folder.is_dir() else nullcontext(),
            self.ledger.in_use() if self.ledger else nullcontext(),
        ):
            statuses = run_each(planned, make_callbacks(planned[0].config()), gpu=config.task)
            for number, status in zip(numbers, statuses, strict=True):
                path = self.statuses / f"{number}.json"
                # A requeued task skips the jobs that it has finished. Keep their first status.
                if status.state != "skipped" or not path.exists():
                    write_json(path, asdict(replace(status, warnings=warnings)))
                warnings.clear()


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """Collect the warnings that are logged, for the launching process to print each one once."""
    warnings: list[str] = []
    logger, handler = logging.getLogger("alphanet_pl"), logging.Handler(logging.WARNING)
    handler.emit = lambda record: warnings.append(record.getMessage())  # type: ignore[method-assign]
    logger.addHandler(handler)
    try:
        yield warnings
    finally:
        logger.removeHandler(handler)


class _TaskLoader(ConfigLoaderImpl):
    """A config loader that only gives a task its number. The task sets up each job itself."""

    def __init__(self, search_path: ConfigSearchPath, scratch: Path) -> None:
        super().__init__(search_path)
        self._scratch = scratch

    def load_sweep_config(
        self, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        """Return the config of one task."""
        config = copy.deepcopy(master_config)
        OmegaConf.set_readonly(config.hydra, False)
        with open_dict(config):
            config.merge_with_dotlist(sweep_overrides)
        hydra = config.hydra
        hydra.sweep.dir, hydra.sweep.subdir = escape_path(self._scratch), "task"
        hydra.output_subdir, hydra.job_logging = None, {"root": None}
        hydra.job.chdir, hydra.job.env_set = False, {}
        return config


def split_into_tasks(plan: Plan, planned: Sequence[PlannedJob], statuses: Path) -> Tasks:
    """Divide jobs into tasks: one for each joblib worker, or else of `jobs_per_task` jobs each."""
    numbered = list(enumerate(planned))
    if plan.launcher != "JoblibLauncher":
        size = plan.config.jobs_per_task
        return Tasks([numbered[i : i + size] for i in range(0, len(planned), size)], statuses, None)
    import joblib

    cores, asked = joblib.cpu_count(), plan.config.hydra.launcher.n_jobs
    if asked == 0:
        raise InputError("hydra.launcher.n_jobs=0 is not possible: use 1 or more, or -1.")
    gpus = torch.cuda.device_count() if planned[0].job.trainer.accelerator != "cpu" else 0
    workers = min(gpus if asked == -1 and gpus else joblib.effective_n_jobs(asked), len(planned))
    return Tasks([numbered[i::workers] for i in range(workers)], statuses, max(1, cores // workers))


def _launch(plan: Plan, planned: Sequence[PlannedJob], on_progress: Progress) -> list[Status]:
    """Hand the jobs to Hydra's launcher, and wait until all have ended or their tasks are gone."""
    scratch = plan.folder.absolute() / f".launch-{uuid.uuid4().hex[:8]}"
    tasks = split_into_tasks(plan, planned, scratch)
    queue = slurm.SlurmQueue(plan.config.hydra.launcher) if plan.is_on_slurm else None
    errors: list[BaseException] = []
    # A launcher blocks until its last task returns, which a task that Slurm killed never does.
    thread = threading.Thread(target=_call_launcher, args=(plan, tasks, errors), daemon=True)
    thread.start()
    try:
        while thread.is_alive() or (errors and queue and queue.submitted()):
            on_progress(len(list(scratch.glob("*.json"))), len(planned))
            if queue and queue.has_drained():
                break
            time.sleep(0.2)
    except BaseException:
        for worker in multiprocessing.active_children():
            worker.terminate()
        if queue and (arrays := queue.submitted()):
            log.warning(f"The Slurm tasks go on. To stop them: scancel {' '.join(arrays)}")
        raise
    if errors and queue and not queue.submitted():
        raise InputError(
            f"Slurm did not take the sweep: {explain(errors[0])}\nCheck hydra.launcher.*."
        )

    cause = f"see {queue.logs}" if queue else explain(errors[0]) if errors else "the task died"
    lost = Status("failed", f"Its task ended before this job did: {cause}")
    paths = [scratch / f"{number}.json" for number in range(len(planned))]
    statuses = [
        Status(**json.loads(path.read_bytes())) if path.exists() else lost for path in paths
    ]
    shutil.rmtree(scratch, ignore_errors=True)
    for warning in dict.fromkeys(warning for status in statuses for warning in status.warnings):
        log.warning(warning)
    return statuses


def _call_launcher(plan: Plan, tasks: Tasks, errors: list[BaseException]) -> None:
    try:
        loader = _TaskLoader(plan.composer.loader.get_search_path(), tasks.statuses)
        context = HydraContext(loader, Callbacks())
        launcher = Plugins.instance().instantiate_launcher(context, tasks, plan.config)
        overrides = [[f"task={number}"] for number in range(len(tasks.batches))]
        for result in launcher.launch(overrides, initial_job_idx=0):
            if raised := job_error(result):
                errors.append(raised)
    except Exception as error:
        errors.append(error)
