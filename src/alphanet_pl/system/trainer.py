"""A Lightning trainer that prints nothing, saves atomically and stays on one device."""

import io
import logging
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException

from alphanet_pl.system.atomic import write_bytes

_LOGGERS = ("lightning.pytorch", "lightning.fabric")


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_bytes(Path(path), content.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class BetweenEpochs(Checkpoint):
    """Saves to `path` at most every `seconds`, and reports progress.

    Lightning calls this kind of callback after the module's own hook, when an epoch is whole.
    """

    def __init__(
        self, path: Path | None, seconds: float, on_progress: Callable[[int, int], None]
    ) -> None:
        self._path, self._seconds, self._on_progress = path, seconds, on_progress
        self._saved_at = -float("inf")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        done, total = trainer.current_epoch + 1, trainer.max_epochs or 0
        if self._path and done < total and time.monotonic() - self._saved_at >= self._seconds:
            trainer.save_checkpoint(self._path, weights_only=False)
            self._saved_at = time.monotonic()
        self._on_progress(done, total)


@contextmanager
def quiet_trainer(
    device: torch.device, between_epochs: BetweenEpochs, **options: Any
) -> Iterator[Trainer]:
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            warnings.filterwarnings("ignore", message=r".*LeafSpec")
            yield Trainer(
                accelerator=device.type,
                devices=[device.index or 0] if device.type == "cuda" else 1,
                # Left to itself, Lightning takes over a Slurm allocation and its signals.
                plugins=[LightningEnvironment(), AtomicCheckpointIO()],
                logger=False,
                callbacks=[between_epochs],
                enable_progress_bar=False,
                enable_model_summary=False,
                num_sanity_val_steps=0,
                **options,
            )
    except SIGTERMException:
        # Lightning's own exit status on SIGTERM is 0.
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        # It also answers Ctrl-C by exiting, which a notebook does not expect.
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
