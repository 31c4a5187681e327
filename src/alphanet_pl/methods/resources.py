"""Where and how a method runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch

from alphanet_pl.system.cache import Cache


@dataclass(frozen=True)
class Resources:
    """How a method runs. Nothing here changes its result."""

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    cache: Cache = field(default_factory=Cache)
    score_bytes: int = 2 * 2**30
    checkpoint: Path | None = None
    checkpoint_seconds: float = 0.0
    on_progress: Callable[[int, int], None] = lambda done, total: None
