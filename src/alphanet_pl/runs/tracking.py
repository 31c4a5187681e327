"""Copying a finished run to W&B or TensorBoard.

A run is sent once its folder is whole. A tracker's failure therefore loses nothing, a job that was
resumed is still one tracked run, and running a finished sweep again sends what is missing.
"""

import logging
import netrc
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlparse

from alphanet_pl.atomic import write_text
from alphanet_pl.data.samples import digest_of
from alphanet_pl.errors import explain, import_extra
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.settings import LoggerSettings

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


def track(run: Run, settings: LoggerSettings) -> None:
    marker = run.folder / f".sent-to-{settings.name}"
    if settings.name == "local" or marker.exists():
        return
    try:
        send = _to_wandb if settings.name == "wandb" else _to_tensorboard
        send(run, settings)
        write_text(marker, "")
    except Exception as error:
        log.warning(
            f"Results are saved, but {settings.name} did not get them ({explain(error)}). "
            "Run the same command into the same folder to send them again."
        )


def flat_config(run: Run) -> dict[str, Any]:
    return run.settings | {
        "data": run.metrics["data"]["name"],
        "fingerprint": run.metrics["fingerprint"],
    }


def summary_values(run: Run) -> dict[str, float]:
    """Keys such as test/top1/few, each beside its baseline/… and its change/…."""
    values: dict[str, float] = {}
    for part, tops in run.metrics["result"].items():
        pairs = {
            f"{part}/{top}/{split}": (run.metrics["baseline"][part][top][split], value)
            for top, splits in tops.items()
            for split, value in splits.items()
            if value is not None
        }
        if tradeoff := run.metrics["tradeoff"][part]:
            pairs[f"{part}/rare_score"] = tuple(
                tradeoff["rare_score"][s] for s in ("baseline", "result")
            )
        for key, (before, after) in pairs.items():
            values |= {key: after, f"baseline/{key}": before, f"change/{key}": after - before}
    return values | {f"chosen/{key}": value for key, value in run.metrics["chosen"].items()}


def _epochs(run: Run) -> dict[int, dict[str, float]]:
    return {
        int(row["epoch"]): {
            f"curves/{key}": float(v) for key, v in row.items() if v and key != "epoch"
        }
        for row in run.table(files.HISTORY)
    }


def _coefficients(run: Run) -> dict[str, Any]:
    values = run.details.get("coefficients")
    if values is None:
        return {}
    names = run.metrics["terms"] or [f"neighbour {rank + 1}" for rank in range(values.shape[1])]
    return {"coefficients/all": values.ravel()} | {
        f"coefficients/{name}": column for name, column in zip(names, values.T, strict=True)
    }


def _to_wandb(run: Run, settings: LoggerSettings) -> None:
    import wandb

    config = flat_config(run)
    shown = (
        f"{key}={config[key]}"
        for key in ("k", "rho", "metric", "budget")
        if config.get(key) is not None
    )
    setting = digest_of(sorted((key, value) for key, value in config.items() if key != "seed"))[:6]
    group = " ".join([config["data"][:40], config["method"], *shown, setting])
    tracked = wandb.init(
        project=settings.project,
        entity=settings.entity,
        mode=wandb_mode(settings),
        dir=run.folder,
        name=f"{group} seed={config['seed']}",
        group=group,
        tags=settings.tags,
        config=config,
        reinit="create_new",
        settings=wandb.Settings(**_WANDB_SETTINGS),
    )
    exit_code = 1
    try:
        tracked.define_metric("curves/*", step_metric="epoch")
        for epoch, values in _epochs(run).items():
            tracked.log({"epoch": epoch, **values})
        # Rounded, as NumPy cannot bin values that differ in their last bits only.
        histograms = {
            key: wandb.Histogram(values.astype(float).round(6).tolist())
            for key, values in _coefficients(run).items()
        }
        rows = run.table(files.PER_CLASS)
        cells: list[Any] = [
            [name, row["split"], *(float(v) if v else None for v in list(row.values())[3:])]
            for name, row in zip(run.manifest.classes.names, rows, strict=True)
        ]
        tracked.log({**histograms, "per_class": wandb.Table(columns=[*rows[0]][1:], data=cells)})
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
    log.warning("There is no W&B key, so runs are logged offline. Upload them with `wandb sync`.")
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


def _to_tensorboard(run: Run, settings: LoggerSettings) -> None:
    import_extra("tensorboard", "tensorboard")
    from lightning.pytorch.loggers import TensorBoardLogger

    logger = TensorBoardLogger(run.folder, name="tensorboard", version="", default_hp_metric=False)
    logger.log_hyperparams(flat_config(run), summary_values(run))
    for epoch, values in _epochs(run).items():
        logger.log_metrics(values, epoch)
    for key, coefficients in _coefficients(run).items():
        logger.experiment.add_histogram(key, coefficients)
    logger.finalize("success")
