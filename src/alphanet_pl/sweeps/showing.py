"""Hydra's flags that print something and run nothing."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hydra._internal.utils import get_args_parser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from alphanet_pl.sweeps.composition import Composer, resolving
from alphanet_pl.sweeps.configs import Configs
from alphanet_pl.sweeps.overrides import parsed, prepared
from alphanet_pl.system.errors import InputError


def show_config(
    overrides: Sequence[str], configs: Configs, part: str, package: str | None, resolve: bool
) -> None:
    """`part` is job, hydra or all."""
    with _checked(overrides, configs) as (composer, fixed, config):
        shown = composer.hydra.get_sanitized_cfg(config, part)
        if package not in (None, "_global_") and OmegaConf.select(shown, str(package)) is None:
            raise InputError(f"--cfg {part} has no value at {package}. Leave --package out.")
        composer.hydra.show_cfg(configs.name, fixed, part, package, resolve)


def show_info(overrides: Sequence[str], configs: Configs, kind: str) -> None:
    with _checked(overrides, configs) as (composer, fixed, _):
        composer.hydra.show_info(kind, configs.name, fixed)


def show_hydra_help(configs: Configs) -> None:
    with _checked([], configs) as (composer, _, _):
        parser = get_args_parser()
        composer.hydra.hydra_help(configs.name, parser, parser.parse_args([]))


def complete(words: Sequence[str], configs: Configs) -> None:
    try:
        Composer(configs).hydra.shell_completion(configs.name, list(words))
    except ValueError as error:
        raise InputError(f"{error}. Write, for instance, -sc install=bash.") from error


@contextmanager
def _checked(
    overrides: Sequence[str], configs: Configs
) -> Iterator[tuple[Composer, list[str], DictConfig]]:
    """Compose first, so that a fault gets our message. Hydra prints through the root logger."""
    composer = Composer(configs)
    ready = parsed(prepared(overrides, multirun=False))
    fixed = [str(each.input_line) for each in ready if not each.is_sweep_override()]
    config, root = composer(fixed, RunMode.RUN), logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    try:
        with resolving(config.copy()):
            yield composer, fixed, config
    finally:
        root.setLevel(level)
        root.handlers[:] = handlers
