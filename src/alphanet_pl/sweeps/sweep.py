"""Running a sweep's jobs one after another, so that one's failure does not stop the rest."""

import gc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from alphanet_pl.runs.job import record_failure, run_job
from alphanet_pl.runs.settings import Job
from alphanet_pl.system.errors import explain
from alphanet_pl.system.signals import raise_if_interrupted


@dataclass(frozen=True)
class Status:
    state: Literal["finished", "skipped", "failed"]
    message: str = ""


def grouped_by_input(jobs: Sequence[Job]) -> list[Job]:
    """A process holds one input at a time, so jobs on the same one belong together."""
    order = {data: place for place, data in enumerate(dict.fromkeys(job.data for job in jobs))}
    return sorted(jobs, key=lambda job: order[job.data])


def run_each(jobs: Sequence[Job], gpu: int = 0) -> Iterator[Status]:
    for job in jobs:
        raise_if_interrupted()
        try:
            _, was_finished = run_job(job, gpu=gpu)
            status = Status("skipped" if was_finished else "finished")
        except Exception as error:
            raise_if_interrupted()
            record_failure(job, error)
            status = Status("failed", explain(error))
        # A finished Trainer is a reference cycle that holds its tensors. Freezing what survives
        # keeps the next collection from walking all of PyTorch again.
        gc.collect()
        gc.freeze()
        yield status
