"""Arguments that several commands share."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from alphanet_pl.cli.main import COMMANDS
from alphanet_pl.sweeps import ConfigFlags
from alphanet_pl.system.errors import InputError

if TYPE_CHECKING:
    from alphanet_pl.sweeps.plan import Plan

_SETTING = re.compile(r"--\+{0,2}[A-Za-z][\w./@-]*")
# A value, which is neither another flag nor an override.
_VALUE = re.compile(r"(?!-[^\d.]|~\w)[^=]+")


class Parser(argparse.ArgumentParser):
    """A command's argument parser, whose errors are `InputError`s."""

    def __init__(self, command: str | None = None, epilog: str | None = None) -> None:
        summary = command and COMMANDS[command].summary
        super().__init__(
            prog=f"alphanet-pl {command or ''}".strip(),
            description=summary and f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            add_help=command is not None,
        )

    def error(self, message: str) -> NoReturn:
        """Raise, where argparse would print its usage and exit."""
        raise InputError(f"{message}. See {self.prog} --help.")

    def add_overrides(self) -> None:
        """Accept Hydra's overrides and its flags for config folders."""
        self.add_argument(
            "overrides",
            nargs="*",
            metavar="KEY=VALUE",
            help="the data and settings, as for a run; a bare path stands for data.features=PATH",
        )
        self.add_argument(
            "-cd", "--config-dir", type=path, metavar="DIR", help="a folder of your own configs"
        )
        self.add_argument(
            "-cp", "--config-path", metavar="DIR", help="the same, read before the built-in ones"
        )
        self.add_argument(
            "-cn",
            "--config-name",
            default=ConfigFlags.name,
            metavar="NAME",
            help="the primary config",
        )

    def parse_intermixed_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Also take --KEY=VALUE and --KEY VALUE, and gather the config flags in `configs`."""
        if "--config-name" not in self._option_string_actions:
            return super().parse_intermixed_args(args, namespace)
        words, rest = [], list(args)
        while rest:
            word = rest.pop(0)
            flag, equals, value = word.partition("=")
            if _SETTING.fullmatch(flag) and flag not in self._option_string_actions:
                if not equals and rest and _VALUE.fullmatch(rest[0]):
                    equals, value = "=", rest.pop(0)
                word = f"{flag[2:].replace('-', '_')}={value}" if equals else word
            words.append(word)
        options = super().parse_intermixed_args(words, namespace)
        options.configs = ConfigFlags(options.config_name, options.config_path, options.config_dir)
        return options

    def add_focus(self) -> None:
        """Accept --focus, which picks one setting of a sweep."""
        self.add_argument(
            "--focus",
            action="append",
            default=[],
            type=_key_and_value,
            metavar="KEY=VALUE",
            help="which of a sweep's settings to look at (default: the best on validation data)",
        )

    def add_device(self) -> None:
        """Accept --device."""
        self.add_argument(
            "--device", default="auto", help="auto (default), cpu, cuda, cuda:N or mps"
        )


def path(text: str) -> Path:
    """Parse a path, with ~ for the home folder."""
    return Path(text).expanduser()


def positive(text: str) -> int:
    """Parse a whole number of 1 or more."""
    if not text.isascii() or not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key.removeprefix("method."), value


def as_overrides(arguments: Sequence[str]) -> list[str]:
    """Turn each bare path among the arguments into an override of data.features."""
    return [f"data.features={o}" if "=" not in o or path(o).exists() else o for o in arguments]


def single_plan(overrides: Sequence[str], configs: ConfigFlags) -> "Plan":
    """Plan exactly one job from overrides, among which a bare path names the features."""
    from alphanet_pl.sweeps.plan import make_plan

    plan = make_plan(as_overrides(overrides), configs=configs)
    if plan.is_sweep:
        raise InputError(
            "This command takes one setting, not a sweep. Leave the sweep and launcher out."
        )
    return plan
