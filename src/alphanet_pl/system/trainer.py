"""A Lightning trainer that prints nothing, saves atomically and stays on one device."""

import inspect
import io
import logging
import os
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.optim import Optimizer

from alphanet_pl.system.signals import raise_if_interrupted
from alphanet_pl.system.writing import write_bytes

_NOTHING = nullcontext()


class NoProfiler(PassThroughProfiler):
    """Lightning's default starts a generator around each of a step's forty hooks."""

    def profile(self, action_name: str) -> Any:
        return _NOTHING


class LeanModule(LightningModule):
    """Behaves as any LightningModule does."""

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Optimizer) -> None:
        # PyTorch's own spends its time on wrappers for the profiler and the compiler.
        if type(optimizer).zero_grad is Optimizer.zero_grad:
            for group in optimizer.param_groups:
                for parameter in group["params"]:
                    parameter.grad = None
        else:
            optimizer.zero_grad()

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around every hook, and nn.Module's way is slow.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)


_LOGGERS = ("lightning.pytorch", "lightning.fabric")


# A slower save is made less often, in proportion.
_QUICK_SAVE_SECONDS = 0.01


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
        self._next_save = -float("inf")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        done, total = trainer.current_epoch + 1, trainer.max_epochs or 0
        # Lightning forgets a request to stop, and with max_steps repeats the saved epoch's end.
        resumes_exactly = done < total and not trainer.should_stop and trainer.max_steps == -1
        if self._path and resumes_exactly and (start := time.monotonic()) >= self._next_save:
            trainer.save_checkpoint(self._path, weights_only=False)
            end = time.monotonic()
            self._next_save = end + self._seconds * max(1.0, (end - start) / _QUICK_SAVE_SECONDS)
        raise_if_interrupted()
        self._on_progress(done, total)


class _OneProcess(LightningEnvironment):
    """Left to itself, Lightning takes over a Slurm allocation and its signals."""

    def teardown(self) -> None:
        """Lightning's own deletes the caller's WORLD_SIZE."""


class _Trainer(Trainer):
    """Lightning calls an earlier SIGTERM handler, and then stops whatever that handler decided.

    Here the handler alone decides: submitit's ignores the signal while it waits to requeue.
    """

    def __init__(self, **options: Any) -> None:
        self._stops_on_sigterm = signal.getsignal(signal.SIGTERM) in (signal.SIG_DFL, None)
        # Unwrapped, it takes no defaults from PL_TRAINER_* variables.
        inspect.unwrap(Trainer.__init__)(self, **options)

    @property
    def received_sigterm(self) -> bool:
        return self._stops_on_sigterm and super().received_sigterm


@contextmanager
def quiet_trainer(
    device: torch.device,
    between_epochs: BetweenEpochs,
    callbacks: Sequence[Callback] = (),
    **options: Any,
) -> Iterator[Trainer]:
    """`options` are the Trainer's own, and may turn loggers and the progress bar back on."""
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "profiler": NoProfiler(),
        # Under Slurm, Lightning would resume any hpc_ckpt_*.ckpt in the working folder.
        "default_root_dir": os.devnull,
    }
    try:
        with _silence(), _no_lasting_flags():
            yield _Trainer(
                accelerator=device.type,
                devices=[device.index or 0] if device.type == "cuda" else 1,
                plugins=[_OneProcess(), AtomicCheckpointIO()],
                callbacks=[*callbacks, between_epochs],
                **quiet | options,
            )
    except SIGTERMException:
        # Lightning's own exit status on SIGTERM is 0.
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        # It also answers Ctrl-C by exiting, which a notebook does not expect.
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


@contextmanager
def _silence() -> Iterator[None]:
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            warnings.filterwarnings("ignore", message=r".*LeafSpec")
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


@contextmanager
def _no_lasting_flags() -> Iterator[None]:
    """A Trainer's `deterministic` and `benchmark` are global, and would reach the next job."""
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        if torch.are_deterministic_algorithms_enabled() != deterministic:
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
        torch.backends.cudnn.benchmark = benchmark
