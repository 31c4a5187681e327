"""Arguments that several commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from alphanet_pl.cli.main import COMMANDS
from alphanet_pl.system.errors import InputError

if TYPE_CHECKING:
    from alphanet_pl.sweeps.plan import Plan


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str | None = None, epilog: str | None = None) -> None:
        super().__init__(
            prog=f"alphanet-pl {command or ''}".strip(),
            description=command and f"{COMMANDS[command][0].upper()}{COMMANDS[command][1:]}.",
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            add_help=command is not None,
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def add_overrides(self) -> None:
        self.add_argument(
            "overrides",
            nargs="*",
            metavar="KEY=VALUE",
            help="the data and settings, as for a run; a bare path stands for data.features=PATH",
        )
        self.add_argument(
            "--config-dir", type=path, metavar="DIR", help="a folder of your own configs"
        )

    def add_focus(self) -> None:
        self.add_argument(
            "--focus",
            action="append",
            default=[],
            type=_key_and_value,
            metavar="KEY=VALUE",
            help="which of a sweep's settings to look at (default: the nearest to the defaults)",
        )

    def add_device(self) -> None:
        self.add_argument(
            "--device", default="auto", help="auto (default), cpu, cuda, cuda:N or mps"
        )


def path(text: str) -> Path:
    return Path(text).expanduser()


def positive(text: str) -> int:
    if not text.isascii() or not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key.removeprefix("method."), value


def single_plan(overrides: Sequence[str], config_dir: Path | None) -> "Plan":
    from alphanet_pl.sweeps.plan import make_plan

    stated = [f"data.features={o}" if "=" not in o or path(o).exists() else o for o in overrides]
    plan = make_plan(stated, config_dir=config_dir)
    if plan.is_sweep:
        raise InputError(
            "This command takes one setting, not a sweep. Leave the sweep and launcher out."
        )
    return plan
