"""From overrides to Hydra configs, with Hydra's errors reworded."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

from hydra import initialize_config_module
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from alphanet_pl.sweeps.overrides import prepared, quoted
from alphanet_pl.system.errors import InputError, install_hint, listed
from alphanet_pl.system.settings import unknown_key

_PACKAGE = "alphanet_pl.conf"


class Composer:
    def __init__(self, config_dir: Path | None = None) -> None:
        with initialize_config_module(_PACKAGE, job_name="alphanet", version_base="1.3"):
            self.loader: ConfigLoader = GlobalHydra.instance().config_loader()
        self._search_path = [] if config_dir is None else [_search_path(config_dir)]

    def __call__(self, overrides: Sequence[str]) -> DictConfig:
        """The config, in which overrides that sweep are left out."""
        try:
            return self._load(overrides)
        except MissingConfigException as error:
            raise InputError(_missing_config(error)) from error
        except (HydraException, OmegaConfBaseException, YAMLError, ValueError) as error:
            unknown = re.match(r"Could not override '(.*?)'", str(error))
            if unknown is None or "Key " not in str(error.__cause__):
                raise InputError(
                    f"The settings cannot be composed: {_first_lines(error)}"
                ) from error
            groups = [
                o for o in overrides if re.match(r"\+?(data|method|callbacks|logger|hydra/\w+)=", o)
            ]
            known = _keys(OmegaConf.to_container(self._load(groups)))
            near = [
                key for key in known if key.startswith("hydra.") == unknown[1].startswith("hydra.")
            ]
            raise InputError(unknown_key(unknown[1], near)) from error

    def _load(self, overrides: Sequence[str]) -> DictConfig:
        overrides = [re.sub(r"^\+*(?=(trainer|method)\.)", "++", each) for each in overrides]
        return self.loader.load_configuration(
            "config", [*self._search_path, *overrides], RunMode.MULTIRUN, from_shell=False
        )


def config_text(overrides: Sequence[str], config_dir: Path | None, part: str, resolve: bool) -> str:
    """The composed config as YAML. `part` is job, hydra or all."""
    config = Composer(config_dir)(prepared(overrides, multirun=False))
    keys = [str(key) for key in config if part == "all" or (key == "hydra") == (part == "hydra")]
    with resolving():
        return OmegaConf.to_yaml(
            OmegaConf.masked_copy(config, keys), resolve=resolve and part == "job"
        )


@contextmanager
def resolving() -> Iterator[None]:
    try:
        yield
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is needed. Add {error.full_key}=PATH.") from error
    except OmegaConfBaseException as error:
        raise InputError(
            f"{error.full_key} cannot be resolved: {str(error).splitlines()[0]}. "
            "Correct the ${...} in it, or write a literal one as \\${."
        ) from error


def _search_path(config_dir: Path) -> str:
    if not config_dir.is_dir():
        raise InputError(f"--config-dir {config_dir} is not a folder. Check the path.")
    for path in config_dir.rglob("*.yaml"):
        if resources.files(_PACKAGE).joinpath(*path.relative_to(config_dir).parts).is_file():
            raise InputError(
                f"{path} has a built-in config's name, so it would be ignored. Rename it."
            )
    return f"hydra.searchpath=[{quoted(f'file://{config_dir.absolute()}')}]"


def _missing_config(error: MissingConfigException) -> str:
    group, _, name = str(error.missing_cfg_file).rpartition("/")
    if group == "hydra/launcher" and name in ("joblib", "submitit_slurm", "submitit_local"):
        return f"The launcher {name} is not installed. {install_hint('cluster')}"
    return f"There is no {group}={name}. Choose from: {listed(error.options or [], 30)}."


def _first_lines(error: Exception) -> str:
    return " ".join(f"{error} {error.__cause__ or ''}".split("\n")[:3]).strip()


def _keys(config: Any, prefix: str = "") -> list[str]:
    if not isinstance(config, dict):
        return [prefix.removesuffix(".")]
    return [key for name, value in config.items() for key in _keys(value, f"{prefix}{name}.")]
