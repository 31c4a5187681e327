"""What a sweep on Slurm needs besides Hydra's launcher."""

import logging
import shutil
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from omegaconf import DictConfig

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.job_settings import Job
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)
_POLL_SECONDS = 10
_FIX = "or leave the GPU to others with hydra/launcher=slurm."


class SlurmQueue:
    """The job arrays that appear in submitit's folder from now on."""

    def __init__(self, launcher: DictConfig) -> None:
        self.logs = Path(str(launcher.submitit_folder).partition("%")[0])
        self._earlier = self._arrays()
        self._asked_at = time.monotonic()

    def _arrays(self) -> set[str]:
        return {path.name.split("_")[0] for path in self.logs.rglob("*_submitted.pkl")}

    def submitted(self) -> list[str]:
        """Return the ids of the new arrays."""
        return sorted(self._arrays() - self._earlier)

    def has_drained(self) -> bool:
        """Return True if they have all left the queue. Slurm is asked every ten seconds at most."""
        if time.monotonic() - self._asked_at < _POLL_SECONDS:
            return False
        self._asked_at, arrays = time.monotonic(), self.submitted()
        command = ["squeue", "--me", "--all", "--noheader", "--format=%F"]
        listing = subprocess.run(command, capture_output=True, text=True, check=False)
        return (
            bool(arrays) and listing.returncode == 0 and not {*arrays} & {*listing.stdout.split()}
        )


def require_sbatch() -> None:
    """Refuse a machine from which nothing can be submitted."""
    if not shutil.which("sbatch"):
        raise InputError("sbatch is not on the PATH. Launch from a Slurm cluster's login node.")


def asks_for_gpu(launcher: DictConfig) -> bool:
    """Return True if the launcher's settings reserve a GPU for each task."""
    options = {**launcher, **(launcher.get("additional_parameters") or {})}
    counted = any(value for key, value in options.items() if str(key).startswith("gpus"))
    return counted or any(
        each.startswith("gpu") and not each.endswith(":0")
        for each in str(options.get("gres")).split(",")
    )


def warn_if_gpu_unusable(jobs: Sequence[Job]) -> bool:
    """Warn, before submitting, if the jobs cannot use a GPU. Returns whether it warned.

    A login node has no GPU, so only PyTorch's build and the settings can tell.
    """
    if not (torch.version.cuda or torch.version.hip):
        cause = f"PyTorch {torch.__version__} is built for the CPU only. Install a build with CUDA"
    elif all(job.trainer.accelerator == "cpu" for job in jobs):
        cause = "the jobs have trainer.accelerator=cpu. Leave that out"
    else:
        return False
    log.warning(f"Each Slurm task will hold a GPU and not use it: {cause}, {_FIX}")
    return True


def warn_if_gpu_unused(finished: Sequence[Job]) -> None:
    """Warn if finished jobs, whose tasks held a GPU, ran on the CPU."""
    if any(Run.open(job.folder).metrics.get("device") == "cpu" for job in finished):
        log.warning(
            "Slurm tasks held a GPU, but jobs ran on the CPU. Check the nodes' CUDA driver with "
            f"trainer=gpu, {_FIX}"
        )
