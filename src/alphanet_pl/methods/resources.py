"""Where and how a method runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from alphanet_pl.system.cache import Cache


@dataclass(frozen=True)
class Resources:
    """How a method runs. Nothing here changes its result.

    `watching` gives the arguments of Lightning's Trainer that only watch, such as loggers.
    `on_history` is told of all epochs so far, whenever one ends.
    """

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    cache: Cache = field(default_factory=Cache)
    score_bytes: int = 2 * 2**30
    checkpoint: Path | None = None
    checkpoint_seconds: float = 0.0
    on_progress: Callable[[int, int], None] = lambda done, total: None
    watching: Callable[[], dict[str, Any]] = dict
    on_history: Callable[[Sequence[Mapping[str, Any]]], None] = lambda history: None
