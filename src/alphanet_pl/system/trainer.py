"""A Lightning trainer that prints nothing, saves atomically and stays on one device.

This is the only module that depends on Lightning's internals.
"""

import inspect
import io
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.utilities.exceptions import SIGTERMException

from alphanet_pl.system.global_state import SharedByThreads, ignoring_warnings, logging_only_errors
from alphanet_pl.system.signals import raise_if_interrupted
from alphanet_pl.system.writing import write_bytes

_NOTHING = nullcontext()


class NoProfiler(PassThroughProfiler):
    """A profiler that costs nothing. Lightning's default starts a generator around every hook."""

    def profile(self, action_name: str) -> Any:
        """Return a context that does nothing."""
        return _NOTHING


# A checkpoint that takes longer than this to save is saved proportionally less often.
_QUICK_SAVE_SECONDS = 0.01
_TRAINER_VARIABLES = ("CUBLAS_WORKSPACE_CONFIG", "CUDA_DEVICE_ORDER")


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes checkpoints atomically, and loads them without running their code."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        """Write the checkpoint whole or not at all."""
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_bytes(Path(path), content.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Read tensors and plain values, onto the CPU."""
        return torch.load(path, map_location="cpu", weights_only=True)


class BetweenEpochs(Checkpoint):
    """Saves to `path` at most every `seconds`, and reports progress.

    Lightning calls this kind of callback after all other hooks, when the epoch is complete.
    """

    def __init__(
        self, path: Path | None, seconds: float, on_progress: Callable[[int, int], None]
    ) -> None:
        self._path, self._seconds, self._on_progress = path, seconds, on_progress
        self._next_save = -float("inf")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save if it is time, stop if a signal came, and report progress."""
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
    """A single-process environment, which stops Lightning from taking over under Slurm."""

    def teardown(self) -> None:
        """Do nothing, where Lightning's version deletes the caller's WORLD_SIZE."""


class _Trainer(Trainer):
    """A Trainer that leaves SIGTERM to the process's own handler, if it has one.

    Lightning would call that handler and then stop anyway, but submitit's handler ignores the
    signal while it waits to requeue the job.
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
    """Make a Trainer that prints nothing and leaves the process as it found it.

    `options` are the Trainer's own, and may turn loggers and the progress bar back on.
    """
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
        with (
            logging_only_errors("lightning"),
            ignoring_warnings(module=r"lightning\."),
            ignoring_warnings(message=r".*LeafSpec"),
            _TRAINER_SIDE_EFFECTS,
            # Lightning makes its GPU the current one, and leaves it so.
            torch.cuda.device(device if device.type == "cuda" else -1),
        ):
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


def _undo_side_effects(stack: ExitStack) -> None:
    """Arrange to restore the global flags and environment variables that a Trainer sets."""
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    variables = {name: os.environ.get(name) for name in _TRAINER_VARIABLES}

    @stack.callback
    def undo() -> None:
        if torch.get_deterministic_debug_mode() != mode:
            torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


_TRAINER_SIDE_EFFECTS = SharedByThreads(_undo_side_effects)
