"""Running a sweep's jobs, in this process or through a Hydra launcher."""

import json
import logging
import multiprocessing
import shutil
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import OmegaConf

from alphanet_pl.runs.inputs import open_input
from alphanet_pl.runs.job import Progress, announce
from alphanet_pl.runs.settings import Job
from alphanet_pl.sweeps import slurm
from alphanet_pl.sweeps.composition import resolving
from alphanet_pl.sweeps.hydra_job import callbacks_of, is_ours
from alphanet_pl.sweeps.plan import Plan
from alphanet_pl.sweeps.planner import Planned
from alphanet_pl.sweeps.sweep import Status, grouped_by_input, run_each
from alphanet_pl.sweeps.tasks import TaskLoader, Tasks, divide
from alphanet_pl.system.atomic import write_text
from alphanet_pl.system.errors import InputError, explain

log = logging.getLogger(__name__)


def run_sweep(plan: Plan, on_progress: Progress) -> list[tuple[Job, Status]]:
    planned = grouped_by_input(plan.planned)
    first, last = planned[0].job, planned[-1].job
    # One bad input is one error, not one for each job. Under Slurm, only the nodes may see it.
    if first.data == last.data and not plan.is_on_slurm:
        open_input(first.data, first.cache)
    with multirun(plan) as callbacks:
        statuses = run_batch(plan, planned, callbacks, on_progress)
    return [(each.job, status) for each, status in zip(planned, statuses, strict=True)]


@contextmanager
def multirun(plan: Plan) -> Iterator[Callbacks]:
    """What Hydra does before and after a whole sweep."""
    if plan.is_on_slurm:
        slurm.require_sbatch()
    callbacks, record = callbacks_of(plan.config), plan.folder / "multirun.yaml"
    callbacks.on_multirun_start(plan.config, config_name=plan.composer.name)
    if not record.exists() or is_ours(record):
        write_text(record, OmegaConf.to_yaml(plan.config))
    yield callbacks
    callbacks.on_multirun_end(plan.config, config_name=plan.composer.name)


def run_batch(
    plan: Plan, planned: Sequence[Planned], callbacks: Callbacks, on_progress: Progress
) -> list[Status]:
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
        may_use_gpu = holds_gpu and not slurm.foresees_idle_gpu(jobs)
        statuses = _launch(plan, planned, on_progress)
    if may_use_gpu:
        pairs = zip(jobs, statuses, strict=True)
        slurm.warn_of_idle_gpu([job for job, status in pairs if status.state == "finished"])
    return statuses


def _launch(plan: Plan, planned: Sequence[Planned], on_progress: Progress) -> list[Status]:
    scratch = plan.folder.absolute() / f".launch-{uuid.uuid4().hex[:8]}"
    tasks = divide(plan, planned, scratch)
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
    return statuses


def _call_launcher(plan: Plan, tasks: Tasks, errors: list[BaseException]) -> None:
    try:
        loader = TaskLoader(plan.composer.loader.get_search_path(), tasks.statuses)
        context = HydraContext(loader, Callbacks())
        launcher = Plugins.instance().instantiate_launcher(context, tasks, plan.config)
        overrides = [[f"task={number}"] for number in range(len(tasks.batches))]
        for result in launcher.launch(overrides, initial_job_idx=0):
            if isinstance(result._return_value, Exception):
                errors.append(result._return_value)
    except Exception as error:
        errors.append(error)
