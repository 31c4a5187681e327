"""The code that depends on Hydra: composing configs, planning jobs and launching them.

Every command line is parsed with `ConfigFlags`, so this file imports nothing heavy.
"""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ConfigFlags:
    """Where configs are looked for: Hydra's --config-name, --config-path and --config-dir."""

    name: str = "config"
    path: str | None = None
    folder: Path | None = None
