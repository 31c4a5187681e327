"""Copying a finished run to W&B or TensorBoard.

A run is sent once its folder is whole. A tracker's failure therefore loses nothing, a job that was
resumed is still one tracked run, and running a finished sweep again sends what is missing.
"""

import logging

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.settings import LoggerSettings
from alphanet_pl.runs.tracking import to_tensorboard, to_wandb
from alphanet_pl.system.atomic import write_text
from alphanet_pl.system.errors import explain

log = logging.getLogger(__name__)


def track(run: Run, settings: LoggerSettings) -> None:
    marker = run.folder / f".sent-to-{settings.name}"
    if settings.name == "local" or marker.exists():
        return
    try:
        send = to_wandb.send if settings.name == "wandb" else to_tensorboard.send
        send(run, settings)
        write_text(marker, "")
    except Exception as error:
        log.warning(
            f"Results are saved, but {settings.name} did not get them ({explain(error)}). "
            "Run the same command into the same folder to send them again."
        )
