"""Handing a sweep to a Hydra launcher, as tasks of many jobs each."""

import json
import logging
import multiprocessing
import os
import shutil
import subprocess
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from alphanet_pl.runs.inputs import open_input
from alphanet_pl.runs.job import announce
from alphanet_pl.runs.settings import Job
from alphanet_pl.sweeps.overrides import quoted
from alphanet_pl.sweeps.plan import Plan
from alphanet_pl.sweeps.sweep import Status, grouped_by_input, run_each
from alphanet_pl.system.allocator import keep_freed_memory
from alphanet_pl.system.atomic import write_json
from alphanet_pl.system.errors import InputError, explain

log = logging.getLogger(__name__)
_QUEUE_POLL_SECONDS = 10


@dataclass(frozen=True)
class Tasks:
    """What a launcher calls. A job's status goes to a file, which outlives a task that dies."""

    batches: Sequence[Sequence[tuple[int, Job]]]
    statuses: Path
    threads: int | None

    def __call__(self, config: DictConfig) -> None:
        keep_freed_memory()
        threads = self.threads or int(os.environ.get("SLURM_CPUS_PER_TASK", "0"))
        if threads:
            torch.set_num_threads(threads)
        numbers, jobs = zip(*self.batches[config.task], strict=True)
        for number, status in zip(numbers, run_each(jobs, gpu=config.task), strict=True):
            path = self.statuses / f"{number}.json"
            # A requeued task skips what it finished itself, which is not an earlier sweep's work.
            if status.state != "skipped" or not path.exists():
                write_json(path, asdict(status))


def run_sweep(plan: Plan, on_progress: Callable[[int, int], None]) -> list[tuple[Job, Status]]:
    jobs = grouped_by_input(plan.jobs)
    # One bad input is one error, not one for each job. Under Slurm, only the nodes may see it.
    if jobs[0].data == jobs[-1].data and plan.launcher != "SlurmLauncher":
        open_input(jobs[0].data, jobs[0].cache)
    for job in jobs:
        announce(job)
    if plan.launcher != "BasicLauncher":
        return list(zip(jobs, _launch(plan, jobs, on_progress), strict=True))
    results = []
    for job, status in zip(jobs, run_each(jobs), strict=True):
        results.append((job, status))
        on_progress(len(results), len(jobs))
    return results


def divide(plan: Plan, jobs: Sequence[Job], statuses: Path) -> Tasks:
    numbered = list(enumerate(jobs))
    if plan.launcher != "JoblibLauncher":
        size = plan.config.jobs_per_task
        return Tasks([numbered[i : i + size] for i in range(0, len(jobs), size)], statuses, None)
    import joblib

    cores, asked = joblib.cpu_count(), plan.config.hydra.launcher.n_jobs
    if asked == 0:
        raise InputError("hydra.launcher.n_jobs=0 is not possible: use 1 or more, or -1.")
    gpus = torch.cuda.device_count() if jobs[0].trainer.accelerator != "cpu" else 0
    workers = min(gpus if asked == -1 and gpus else joblib.effective_n_jobs(asked), len(jobs))
    return Tasks([numbered[i::workers] for i in range(workers)], statuses, max(1, cores // workers))


def _launch(
    plan: Plan, jobs: Sequence[Job], on_progress: Callable[[int, int], None]
) -> list[Status]:
    scratch = plan.folder.absolute() / f".launch-{uuid.uuid4().hex[:8]}"
    tasks = divide(plan, jobs, scratch)
    queue = _SlurmQueue(plan) if plan.launcher == "SlurmLauncher" else None
    errors: list[BaseException] = []
    # A launcher blocks until its last task returns, which a task that Slurm killed never does.
    thread = threading.Thread(target=_call_launcher, args=(plan, tasks, errors), daemon=True)
    thread.start()
    try:
        while thread.is_alive() or (errors and queue and queue.submitted()):
            on_progress(len(list(scratch.glob("*.json"))), len(jobs))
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
    paths = [scratch / f"{number}.json" for number in range(len(jobs))]
    statuses = [
        Status(**json.loads(path.read_bytes())) if path.exists() else lost for path in paths
    ]
    shutil.rmtree(scratch, ignore_errors=True)
    return statuses


def _call_launcher(plan: Plan, tasks: Tasks, errors: list[BaseException]) -> None:
    place = [f"hydra.sweep.dir={quoted(str(tasks.statuses))}", "hydra.sweep.subdir=task"]
    try:
        context = HydraContext(plan.composer.loader, Callbacks(plan.config))
        launcher = Plugins.instance().instantiate_launcher(context, tasks, plan.config)
        overrides = [[*place, f"+task={number}"] for number in range(len(tasks.batches))]
        for result in launcher.launch(overrides, initial_job_idx=0):
            if isinstance(result._return_value, Exception):
                errors.append(result._return_value)
    except Exception as error:
        errors.append(error)


class _SlurmQueue:
    """Follows the job arrays that appear in submitit's folder from now on."""

    def __init__(self, plan: Plan) -> None:
        if not shutil.which("sbatch"):
            raise InputError("sbatch is not on the PATH. Launch from a Slurm cluster's login node.")
        self.logs = Path(str(plan.config.hydra.launcher.submitit_folder).partition("%")[0])
        self._since = time.time() - 1
        self._asked_at = time.monotonic()

    def submitted(self) -> list[str]:
        fresh = (p for p in self.logs.rglob("*_submitted.pkl") if p.stat().st_mtime >= self._since)
        return sorted({path.name.split("_")[0] for path in fresh})

    def has_drained(self) -> bool:
        if time.monotonic() - self._asked_at < _QUEUE_POLL_SECONDS:
            return False
        self._asked_at, arrays = time.monotonic(), self.submitted()
        command = ["squeue", "--me", "--all", "--noheader", "--format=%F"]
        listing = subprocess.run(command, capture_output=True, text=True, check=False)
        return (
            bool(arrays) and listing.returncode == 0 and not {*arrays} & {*listing.stdout.split()}
        )
