"""Where configs are looked for. This module is light, as every command line is parsed with it."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Configs:
    """Hydra's --config-name, --config-path and --config-dir."""

    name: str = "config"
    path: str | None = None
    folder: Path | None = None
