"""The `logger` config group, and where W&B runs go.

Our settings take precedence over wandb's environment variables, and those over its settings files.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from alphanet_pl.system.settings import TARGET, Settings, Target, factory

DEFAULT_PROJECT = "alphanet"
# The default logger config sets this. It must not be passed on to a user's own logger.
_DEFAULT_NAME = ("name", "local")


class LoggerSettings(Settings):
    """A job's loggers: the built-in one in `name`, and the user's `_target_` configs in `own`."""

    name: Literal["local", "csv", "wandb", "tensorboard"] = "local"
    max_wait: float = Field(60.0, gt=0, le=86_400)
    project: str | None = Field(None, pattern=r"^[^/\\#?%:]{1,128}$")
    entity: str | None = None
    mode: Literal["auto", "online", "offline"] = "auto"
    tags: tuple[Annotated[str, Field(min_length=1, max_length=64)], ...] = ()
    own: dict[str, Target] = Field(default_factory=dict)

    @classmethod
    def from_group(cls, values: Mapping[str, Any]) -> Self:
        """Validate the composed group, and check that each `_target_` can be imported."""
        if TARGET in values:
            plain = {k: v for k, v in values.items() if k == "max_wait" or (k, v) == _DEFAULT_NAME}
            own = {"logger": {k: v for k, v in values.items() if k not in plain}}
        else:
            own = {f"logger.{k}": v for k, v in values.items() if isinstance(v, dict)}
            plain = {k: v for k, v in values.items() if not isinstance(v, dict)}
        for key, config in own.items():
            factory(config, key)
        return cls.parse(plain | {"own": own}, "logger.")


def read_wandb_setting(name: str, variable: str) -> Any:
    """Return a wandb setting. The variable is read here because wandb reads it only once."""
    from alphanet_pl.runs.tracking.wandb_internals import read_settings

    return os.environ.get(variable) or getattr(read_settings(), name)


def choose_mode(settings: LoggerSettings) -> Literal["online", "offline", "disabled"]:
    """Return the mode requested by `logger.mode`, WANDB_MODE or `wandb offline`."""
    asked = read_wandb_setting("mode", "WANDB_MODE") if settings.mode == "auto" else settings.mode
    if asked == "disabled":
        return "disabled"
    return "offline" if asked in ("offline", "dryrun") else "online"


def choose_project(settings: LoggerSettings) -> dict[str, str | None]:
    """Return the entity and the project. Under a W&B agent, those of its sweep always win."""
    entity = read_wandb_setting("entity", "WANDB_ENTITY")
    project = read_wandb_setting("project", "WANDB_PROJECT")
    if find_agent_run() is None:
        entity, project = settings.entity or entity, settings.project or project
    return {"entity": entity, "project": project or settings.project or DEFAULT_PROJECT}


def find_agent_run() -> str | None:
    """Return the id of the run that a W&B agent started this process for, if one did."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def has_wandb_key() -> bool:
    """Return True if wandb has an API key. Without one it would prompt, and hang a batch job."""
    from alphanet_pl.runs.tracking.wandb_internals import has_stored_key, read_settings

    known = read_settings()
    return bool(known.api_key or known.identity_token_file or has_stored_key(known.base_url))
