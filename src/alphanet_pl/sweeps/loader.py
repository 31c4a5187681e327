"""Hydra's config loader, with the few liberties that this command line takes."""

import re
from collections.abc import Sequence
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.defaults_list import DefaultsList
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.methods.alphanet.hyperparameters import AlphaNetSettings
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.user_methods import TARGET
from alphanet_pl.sweeps.overrides import key_of, parsed
from alphanet_pl.system.errors import InputError

# What conf/config.yaml chooses, for a primary config that does not build on it.
_HYDRA_CHOICES = {
    "hydra/output": "by_settings",
    "hydra/hydra_logging": "none",
    "hydra/job_logging": "none",
}
_EPOCHS = "${epochs}"


class Loader(ConfigLoaderImpl):
    def load_configuration(
        self, config_name: str | None, overrides: list[str], *args: Any, **kwargs: Any
    ) -> DictConfig:
        load, stated = super().load_configuration, {key_of(each) for each in overrides}
        if "data=files" in overrides and not self._has_defaults(config_name):
            # data.features implies that choice, which a saved config does not have.
            overrides = [each for each in overrides if each != "data=files"]
        config = load(config_name, _opened(overrides), *args, **kwargs)
        if implied := _implied(config, stated):
            config = load(config_name, [*implied, *_opened(overrides)], *args, **kwargs)
        record_overrides(config, overrides)
        with open_dict(config):
            _name_own_method(config)
            _fold_max_epochs(config, "epochs" in stated)
        return config

    def compute_defaults_list(
        self, config_name: str | None, overrides: list[str], run_mode: RunMode
    ) -> DefaultsList:
        return super().compute_defaults_list(config_name, _opened(overrides), run_mode)

    def _has_defaults(self, config_name: str | None) -> bool:
        primary = self.repository.load_config(config_name) if config_name else None
        return primary is None or bool(primary.defaults_list)


def record_overrides(config: DictConfig, overrides: Sequence[str]) -> None:
    """Have the config list the job's overrides as they were typed."""
    own = [each for each in parsed(overrides) if not each.is_hydra_override()]
    config.hydra.overrides.task = [each.input_line for each in own]
    style = config.hydra.job.config.override_dirname
    config.hydra.job.override_dirname = get_overrides_dirname(
        own, style.exclude_keys, style.item_sep, style.kv_sep
    )


def unresolved(config: DictConfig, key: str) -> dict[str, Any]:
    """A group's values as they are written, or nothing if it is not a group."""
    node = OmegaConf.select(config, key, throw_on_resolution_failure=False)
    return OmegaConf.to_container(node) if isinstance(node, DictConfig) else {}  # type: ignore[return-value]


def _opened(overrides: Sequence[str]) -> list[str]:
    """A Trainer and a user's method have settings that no config lists. Jobs check them."""
    return [re.sub(r"^\+*(?=(trainer|method)\.)", "++", each) for each in overrides]


def _implied(config: DictConfig, stated: set[str]) -> list[str]:
    choices, implied = config.hydra.runtime.choices, []
    if choices.get("hydra/output") == "default" and "hydra/output" not in stated:
        implied += [f"{k}={v}" for k, v in _HYDRA_CHOICES.items() if choices.get(k) == "default"]
    if f"method.{TARGET}" in stated and "method" not in stated and choices.get("method") in METHODS:
        implied.append("~method")
    return implied


def _name_own_method(config: DictConfig) -> None:
    method, file = unresolved(config, "method"), config.hydra.runtime.choices.get("method")
    if TARGET in method and "name" not in method and isinstance(file, str):
        config.method.name = file.rpartition("/")[2]


def _fold_max_epochs(config: DictConfig, is_overridden: bool) -> None:
    """A config file may set either name. The command line's value replaces both."""
    written = unresolved(config, "trainer").get("max_epochs", _EPOCHS)
    if written == _EPOCHS or "epochs" not in config:
        return
    if written is not None and not is_overridden:
        if config.epochs not in (AlphaNetSettings().epochs, config.trainer.max_epochs):
            raise InputError(
                f"The configs have epochs={config.epochs} and trainer.max_epochs={written}, which "
                "are one setting. Keep one of them, or add epochs=N."
            )
        config.epochs = written
    config.trainer.max_epochs = _EPOCHS
