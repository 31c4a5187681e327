"""Composing a config from overrides, and Hydra's flags that only print one."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hydra import version
from hydra.core.override_parser.types import Glob
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigLoadError
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from alphanet_pl.sweeps import ConfigFlags
from alphanet_pl.sweeps.hydra_internals import Hydra, current_config, get_args_parser
from alphanet_pl.sweeps.loader import Loader
from alphanet_pl.sweeps.overrides import key_of, parse_overrides, prepare_overrides
from alphanet_pl.system.errors import InputError, install_hint, listed
from alphanet_pl.system.settings import unknown_key

_EXTRA_OF = {
    "hydra/launcher/joblib": "cluster",
    "hydra/launcher/submitit_slurm": "cluster",
    "hydra/launcher/submitit_local": "cluster",
    "hydra/sweeper/optuna": "optuna",
}
_ERRORS = (
    HydraException,
    OmegaConfBaseException,
    ConfigLoadError,
    YAMLError,
    ValueError,
    KeyError,
    AssertionError,
)


class Composer:
    """Composes configs from overrides, and turns Hydra's errors into messages that name the fix."""

    def __init__(self, configs: ConfigFlags) -> None:
        version.setbase("1.3")
        self.name, self.loader = configs.name, Loader(configs)
        self.hydra = Hydra("alphanet", self.loader)

    def __call__(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        """Compose a config. For a multirun, the overrides that sweep are left out."""
        try:
            return self._load(overrides, mode)
        except InputError:
            raise
        except MissingConfigException as error:
            raise InputError(self._missing_config(error)) from error
        except _ERRORS as error:
            # Hydra gives the whole key in its message only.
            unknown = re.match(r"Could not override '(.*?)'", str(error))
            if unknown is None or not isinstance(error.__cause__, AttributeError | KeyError):
                raise InputError(
                    f"The settings cannot be composed: {_first_lines(error)}"
                ) from error
            raise InputError(self._unknown_key(unknown[1], overrides)) from error

    def expand_globs(self, overrides: Sequence[str]) -> list[str]:
        """Replace each glob(…) with the options of its group that match."""
        ready = list(overrides)
        for index, each in enumerate(parse_overrides(overrides)):
            if isinstance(pattern := each.value(), Glob):
                options = pattern.filter(self.loader.get_group_options(each.key_or_group))
                if not options:
                    raise InputError(f"{each.input_line} matches no config. Check the pattern.")
                ready[index] = f"{each.get_key_element()}=choice({','.join(options)})"
        return ready

    def _load(self, overrides: Sequence[str], mode: RunMode) -> DictConfig:
        return self.loader.load_configuration(self.name, list(overrides), mode, from_shell=False)

    def _unknown_key(self, key: str, overrides: Sequence[str]) -> str:
        groups = [each for each in overrides if self.loader.get_group_options(key_of(each))]
        known = _keys(OmegaConf.to_container(self._load(groups, RunMode.MULTIRUN)))
        near = [each for each in known if each.startswith("hydra.") == key.startswith("hydra.")]
        is_open = re.match(r"callbacks\.|hydra\.|logger\._target_", key)
        return unknown_key(key, near) + (f" To add it, write +{key}=VALUE." if is_open else "")

    def _missing_config(self, error: MissingConfigException) -> str:
        missing = error.missing_cfg_file
        if missing is None:
            return _first_lines(error)
        group, _, name = missing.rpartition("/")
        if missing in _EXTRA_OF:
            return f"{group}={name} is not installed. {install_hint(_EXTRA_OF[missing])}"
        if not group or missing == self.name:
            return (
                f"There is no config {missing}. Check its name, and give its folder with "
                "--config-dir or --config-path."
            )
        return f"There is no {group}={name}. Choose from: {listed(error.options or [], 30)}."


@contextmanager
def resolving(config: DictConfig) -> Iterator[None]:
    """Resolve ${…} against `config` inside the block, with a clear message on a failure."""
    try:
        with current_config(config):
            yield
    except MissingMandatoryValue as error:
        kind = "PATH" if str(error.full_key).startswith(("data.", "paths.")) else "VALUE"
        raise InputError(f"{error.full_key} is needed. Add {error.full_key}={kind}.") from error
    except OmegaConfBaseException as error:
        raise InputError(
            f"{error.full_key} cannot be resolved: {str(error).splitlines()[0]}. "
            "Correct the ${...} in it, or write a literal one as \\${."
        ) from error


def _first_lines(error: Exception) -> str:
    return " ".join(f"{error} {error.__cause__ or ''}".split("\n")[:3]).strip()


def _keys(config: Any, prefix: str = "") -> list[str]:
    if not isinstance(config, dict):
        return [prefix.removesuffix(".")]
    return [key for name, value in config.items() for key in _keys(value, f"{prefix}{name}.")]


def show_config(
    overrides: Sequence[str], configs: ConfigFlags, kind: str, package: str | None, resolve: bool
) -> None:
    """Print the config for --cfg. `kind` is job, hydra or all."""
    with _checked(overrides, configs) as (composer, fixed, config):
        shown = composer.hydra.get_sanitized_cfg(config, kind)
        if package not in (None, "_global_") and OmegaConf.select(shown, str(package)) is None:
            raise InputError(f"--cfg {kind} has no value at {package}. Leave --package out.")
        composer.hydra.show_cfg(configs.name, fixed, kind, package, resolve)


def show_info(overrides: Sequence[str], configs: ConfigFlags, kind: str) -> None:
    """Print what --info asks for."""
    with _checked(overrides, configs) as (composer, fixed, _):
        composer.hydra.show_info(kind, configs.name, fixed)


def show_hydra_help(configs: ConfigFlags) -> None:
    """Print Hydra's own help."""
    with _checked([], configs) as (composer, _, _):
        parser = get_args_parser()
        composer.hydra.hydra_help(configs.name, parser, parser.parse_args([]))


def show_completion(words: Sequence[str], configs: ConfigFlags) -> None:
    """Print shell completions, or the script that installs them."""
    try:
        Composer(configs).hydra.shell_completion(configs.name, list(words))
    except ValueError as error:
        raise InputError(f"{error}. Write, for instance, -sc install=bash.") from error


@contextmanager
def _checked(
    overrides: Sequence[str], configs: ConfigFlags
) -> Iterator[tuple[Composer, list[str], DictConfig]]:
    """Compose the config to get our own error messages, and restore the root logger afterwards."""
    composer = Composer(configs)
    ready = parse_overrides(prepare_overrides(overrides, multirun=False))
    fixed = [str(each.input_line) for each in ready if not each.is_sweep_override()]
    config, root = composer(fixed, RunMode.RUN), logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    try:
        with resolving(config.copy()):
            yield composer, fixed, config
    finally:
        root.setLevel(level)
        root.handlers[:] = handlers
