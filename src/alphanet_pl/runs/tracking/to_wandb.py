"""One W&B run for a finished job."""

import logging
import netrc
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlparse

from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.settings import LoggerSettings
from alphanet_pl.runs.tracking.values import (
    coefficient_values,
    epoch_values,
    flat_config,
    summary_values,
)
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.errors import explain

log = logging.getLogger(__name__)

_WANDB_SETTINGS: dict[str, Any] = {
    "silent": True,
    "console": "off",
    "disable_git": True,
    "init_timeout": 60,
    # The machine's load says nothing of a run that is sent after it ends.
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
}
_SYNC = "Upload them with `wandb sync`."
# Once the service has failed, later jobs do not each wait for it again.
_unreachable: set[LoggerSettings] = set()


def send(run: Run, settings: LoggerSettings) -> None:
    import wandb

    config = flat_config(run)
    shown = (
        f"{key}={config[key]}"
        for key in ("k", "rho", "metric", "budget")
        if config.get(key) is not None
    )
    setting = digest_of(sorted((key, value) for key, value in config.items() if key != "seed"))[:6]
    group = " ".join([config["data"][:40], config["method"], *shown, setting])
    start = partial(
        wandb.init,
        project=settings.project,
        entity=settings.entity,
        dir=run.folder,
        name=f"{group} seed={config['seed']}",
        group=group,
        tags=settings.tags,
        config=config,
        reinit="create_new",
        settings=wandb.Settings(**_WANDB_SETTINGS),
    )
    mode = "offline" if settings in _unreachable else wandb_mode(settings)
    try:
        tracked = start(mode=mode)
    except Exception as error:
        if mode != "online":
            raise
        _unreachable.add(settings)
        log.warning(f"W&B failed ({explain(error)}), so runs are logged offline. {_SYNC}")
        tracked = start(mode="offline")
    exit_code = 1
    try:
        tracked.define_metric("curves/*", step_metric="epoch")
        for epoch, values in epoch_values(run).items():
            tracked.log({"epoch": epoch, **values})
        # Rounded, as NumPy cannot bin values that differ in their last bits only.
        histograms = {
            key: wandb.Histogram(values.astype(float).round(6).tolist())
            for key, values in coefficient_values(run).items()
        }
        rows = run.table(files.PER_CLASS)
        columns: list[Any] = list(rows[0])[1:]
        cells: list[Any] = [
            [name, row["split"], *(float(v) if v else None for v in list(row.values())[3:])]
            for name, row in zip(run.manifest.classes.names, rows, strict=True)
        ]
        tracked.log({**histograms, "per_class": wandb.Table(columns=columns, data=cells)})
        tracked.summary.update(summary_values(run))
        artifact = wandb.Artifact(f"classifier-{tracked.id}", type="model", metadata=config)
        artifact.add_file(str(run.folder / files.CLASSIFIER))
        tracked.log_artifact(artifact)
        exit_code = 0
    finally:
        tracked.finish(exit_code)


def wandb_mode(settings: LoggerSettings) -> Literal["online", "offline", "disabled"]:
    """Never online without a key, since W&B would then ask for one and a batch job would hang."""
    asked = os.environ.get("WANDB_MODE", "online") if settings.mode == "auto" else settings.mode
    if asked != "online":
        return "disabled" if asked == "disabled" else "offline"
    if has_wandb_key():
        return "online"
    log.warning(f"There is no W&B key, so runs are logged offline. {_SYNC}")
    return "offline"


def has_wandb_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, netrc.NetrcParseError):
            if host in netrc.netrc(Path(path).expanduser()).hosts:
                return True
    return False
