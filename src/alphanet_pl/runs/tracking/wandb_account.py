"""Where W&B runs go: our settings first, then wandb's variables, then its settings files."""

import os
from typing import Any, Literal

from alphanet_pl.runs.tracking.logger_settings import LoggerSettings

DEFAULT_PROJECT = "alphanet"


def read_wandb_setting(name: str, variable: str) -> Any:
    """Return one of wandb's settings. It reads variables once, and a job may have its own."""
    from alphanet_pl.runs.tracking.wandb_internals import read_settings

    return os.environ.get(variable) or getattr(read_settings(), name)


def choose_mode(settings: LoggerSettings) -> Literal["online", "offline", "disabled"]:
    """Return the mode that is asked for, by `logger.mode`, WANDB_MODE or `wandb offline`."""
    asked = read_wandb_setting("mode", "WANDB_MODE") if settings.mode == "auto" else settings.mode
    if asked == "disabled":
        return "disabled"
    return "offline" if asked in ("offline", "dryrun") else "online"


def choose_project(settings: LoggerSettings) -> dict[str, str | None]:
    """Return the entity and the project. Those of a W&B agent's sweep overrule all others."""
    entity = read_wandb_setting("entity", "WANDB_ENTITY")
    project = read_wandb_setting("project", "WANDB_PROJECT")
    if find_agent_run() is None:
        entity, project = settings.entity or entity, settings.project or project
    return {"entity": entity, "project": project or settings.project or DEFAULT_PROJECT}


def find_agent_run() -> str | None:
    """Return the id of the run that a W&B agent started this process for, if one did."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def has_wandb_key() -> bool:
    """Tell whether wandb has a key. Without one it would prompt, and a batch job would hang."""
    from alphanet_pl.runs.tracking.wandb_internals import has_stored_key, read_settings

    known = read_settings()
    return bool(known.api_key or known.identity_token_file or has_stored_key(known.base_url))
