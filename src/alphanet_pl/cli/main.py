"""The entry point: picks a command, and turns its failure into one message and an exit status."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from alphanet_pl.cli import terminal
from alphanet_pl.system.allocator import keep_freed_memory
from alphanet_pl.system.errors import InputError, explain
from alphanet_pl.system.signals import Interrupted, interruptible

COMMANDS = {
    "compare": "run every method on one bundle, and recommend one",
    "report": "write the tables and figures of a run or sweep as one page",
    "explain": "show what a correction did for a rare class, and who paid",
    "inspect": "describe a bundle, and check that its head fits its features",
    "convert": "save any supported input as a memory-mapped bundle",
    "extract": "turn images and a checkpoint into a bundle",
    "predict": "write a corrected head's top classes for new features",
    "export": "write a corrected head into a copy of your checkpoint",
    "dashboard": "create the W&B workspace for a sweep",
    "train-backbone": "train the demo's ResNet-32 on CIFAR-100-LT",
}
BAD_INPUT = 2


def main(arguments: Sequence[str]) -> int:
    is_command = bool(arguments) and arguments[0] in COMMANDS
    module = arguments[0].replace("-", "_") if is_command else "run"
    try:
        with interruptible(), terminal.showing_warnings():
            command = importlib.import_module(f"{__package__}.{module}")
            return command.main(list(arguments[is_command:])) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        terminal.complain(f"Error: {explain(error)}")
        return BAD_INPUT
    except Interrupted as stop:
        terminal.complain(f"Stopped by {stop}. {' '.join(getattr(stop, '__notes__', ()))}".strip())
        return stop.status


def console() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    # Importing PyTorch and Lightning makes a million objects that frequent collections would walk.
    gc.set_threshold(200_000, 20, 20)
    keep_freed_memory()
    status = main(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
