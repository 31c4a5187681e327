"""The entry point: picks a command, and turns its failure into one message and an exit status."""

import gc
import os
import pkgutil
import sys
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from alphanet_pl.cli import terminal
from alphanet_pl.system.errors import InputError, explain
from alphanet_pl.system.signals import Interrupted, interruptible


class Command(NamedTuple):
    """A command's function within this package, which is imported on use, and its line of help."""

    function: str
    summary: str


COMMANDS = {
    "compare": Command("compare:main", "run every method on one bundle, and recommend one"),
    "table": Command("reporting:table", "select on validation data, and compare data sets"),
    "report": Command("reporting:report", "write a run's or a sweep's results as one page"),
    "explain": Command(
        "reporting:explain", "show what a class gained or lost, and to which others"
    ),
    "inspect": Command("bundles:inspect", "describe a bundle, and check its head against it"),
    "convert": Command("bundles:convert", "save any supported input as a memory-mapped bundle"),
    "extract": Command("extract:main", "run a model over your data, and save that as a bundle"),
    "predict": Command("serving:predict", "write a corrected head's top classes for new features"),
    "rule": Command("serving:rule", "make prediction sets or an abstention rule for a run"),
    "suggest": Command("serving:suggest", "choose the unlabelled rows most worth labelling"),
    "export": Command("serving:export", "write a corrected head into a copy of your checkpoint"),
    "dashboard": Command("reporting:dashboard", "create the W&B workspace for a sweep"),
    "train-backbone": Command("train_backbone:main", "train the demo's ResNet-32 on CIFAR-100-LT"),
}
BAD_INPUT = 2


def main(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    is_command = bool(arguments) and arguments[0] in COMMANDS
    function = COMMANDS[arguments[0]].function if is_command else "run:main"
    try:
        with interruptible(), terminal.showing_warnings():
            command = pkgutil.resolve_name(f"{__package__}.{function}")
            return command(list(arguments[is_command:])) or 0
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
    """Run the `alphanet-pl` program."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    # Importing PyTorch and Lightning makes a million objects that frequent collections would walk.
    gc.set_threshold(200_000, 20, 20)
    status = main(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
