"""The `logger` group."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from alphanet_pl.system.settings import TARGET, Settings, Target, factory


class LoggerSettings(Settings):
    """`own` holds the loggers that are named by `_target_`, under their keys in the config."""

    name: Literal["local", "csv", "wandb", "tensorboard"] = "local"
    project: str = Field("alphanet", pattern=r"^[^/\\#?%:]{1,128}$")
    entity: str | None = None
    mode: Literal["auto", "online", "offline"] = "auto"
    tags: tuple[Annotated[str, Field(min_length=1, max_length=64)], ...] = ()
    own: dict[str, Target] = Field(default_factory=dict)

    @classmethod
    def from_group(cls, values: Mapping[str, Any]) -> Self:
        if TARGET in values:
            # The default group's name is no argument of the user's logger.
            own = {"logger": {k: v for k, v in values.items() if (k, v) != ("name", "local")}}
            plain = {}
        else:
            own = {f"logger.{k}": v for k, v in values.items() if isinstance(v, dict)}
            plain = {k: v for k, v in values.items() if not isinstance(v, dict)}
        for key, config in own.items():
            factory(config, key)
        return cls.parse(plain | {"own": own}, "logger.")
