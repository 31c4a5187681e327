"""A sweep as tasks of many jobs each, in the form that a Hydra launcher takes."""

import copy
import os
from collections.abc import Sequence
from contextlib import chdir, nullcontext
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_search_path import ConfigSearchPath
from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.sweeps.hydra_job import callbacks_of
from alphanet_pl.sweeps.plan import Plan
from alphanet_pl.sweeps.planner import Planned, literal
from alphanet_pl.sweeps.sweep import run_each
from alphanet_pl.system.allocator import keep_freed_memory
from alphanet_pl.system.atomic import write_json
from alphanet_pl.system.errors import InputError


@dataclass(frozen=True)
class Tasks:
    """What a launcher calls. A job's status goes to a file, which outlives a task that dies."""

    batches: Sequence[Sequence[tuple[int, Planned]]]
    statuses: Path
    threads: int | None
    working_folder: Path = field(default_factory=Path.cwd)

    def __call__(self, config: DictConfig) -> None:
        keep_freed_memory()
        threads = self.threads or int(os.environ.get("SLURM_CPUS_PER_TASK", "0"))
        if threads:
            torch.set_num_threads(threads)
        numbers, planned = zip(*self.batches[config.task], strict=True)
        # Paths are relative to where the command was given, wherever this worker was started.
        with chdir(self.working_folder) if self.working_folder.is_dir() else nullcontext():
            statuses = run_each(planned, callbacks_of(planned[0].config()), gpu=config.task)
            for number, status in zip(numbers, statuses, strict=True):
                path = self.statuses / f"{number}.json"
                # A requeued task skips what it finished itself, which is no earlier sweep's work.
                if status.state != "skipped" or not path.exists():
                    write_json(path, asdict(status))


class TaskLoader(ConfigLoaderImpl):
    """Gives a task its number and no more. What Hydra gives a job, the task does for each one."""

    def __init__(self, search_path: ConfigSearchPath, scratch: Path) -> None:
        super().__init__(search_path)
        self._scratch = scratch

    def load_sweep_config(
        self, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        config = copy.deepcopy(master_config)
        OmegaConf.set_readonly(config.hydra, False)
        with open_dict(config):
            config.merge_with_dotlist(sweep_overrides)
        hydra = config.hydra
        hydra.sweep.dir, hydra.sweep.subdir = literal(self._scratch), "task"
        hydra.output_subdir, hydra.job_logging = None, {"root": None}
        hydra.job.chdir, hydra.job.env_set = False, {}
        return config


def divide(plan: Plan, planned: Sequence[Planned], statuses: Path) -> Tasks:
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
