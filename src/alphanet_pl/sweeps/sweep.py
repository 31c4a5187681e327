"""Running a sweep's jobs one after another, so that one's failure does not stop the rest."""

import gc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from hydra._internal.callbacks import Callbacks

from alphanet_pl.sweeps.hydra_job import run_planned
from alphanet_pl.sweeps.planner import Planned
from alphanet_pl.system.errors import explain
from alphanet_pl.system.signals import raise_if_interrupted


@dataclass(frozen=True)
class Status:
    state: Literal["finished", "skipped", "failed"]
    message: str = ""


def grouped_by_input(planned: Sequence[Planned]) -> list[Planned]:
    """A process holds one input at a time, so jobs on the same one belong together."""
    order = {data: at for at, data in enumerate(dict.fromkeys(each.job.data for each in planned))}
    return sorted(planned, key=lambda each: order[each.job.data])


def run_each(planned: Sequence[Planned], callbacks: Callbacks, gpu: int = 0) -> Iterator[Status]:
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
