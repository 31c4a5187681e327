"""The `logger` group."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from alphanet_pl.system.settings import TARGET, Settings, Target, factory

# It comes from the default group, and is no argument of a logger that replaces that.
_DEFAULT_NAME = ("name", "local")


class LoggerSettings(Settings):
    """A job's loggers: the built-in one, and in `own` those that a `_target_` names, by key."""

    name: Literal["local", "csv", "wandb", "tensorboard"] = "local"
    max_wait: float = Field(60.0, gt=0, le=86_400)
    project: str | None = Field(None, pattern=r"^[^/\\#?%:]{1,128}$")
    entity: str | None = None
    mode: Literal["auto", "online", "offline"] = "auto"
    tags: tuple[Annotated[str, Field(min_length=1, max_length=64)], ...] = ()
    own: dict[str, Target] = Field(default_factory=dict)

    @classmethod
    def from_group(cls, values: Mapping[str, Any]) -> Self:
        """Check the group as it was composed, and that each `_target_` in it can be imported."""
        if TARGET in values:
            plain = {k: v for k, v in values.items() if k == "max_wait" or (k, v) == _DEFAULT_NAME}
            own = {"logger": {k: v for k, v in values.items() if k not in plain}}
        else:
            own = {f"logger.{k}": v for k, v in values.items() if isinstance(v, dict)}
            plain = {k: v for k, v in values.items() if not isinstance(v, dict)}
        for key, config in own.items():
            factory(config, key)
        return cls.parse(plain | {"own": own}, "logger.")
