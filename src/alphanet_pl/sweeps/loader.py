"""Finding and loading configs."""

import re
from collections.abc import Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.plugins.config_source import ConfigLoadError
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.registry import installed_targets
from alphanet_pl.methods.user_methods import TARGET
from alphanet_pl.sweeps import ConfigFlags
from alphanet_pl.sweeps.class_values import CLASS_KEYS
from alphanet_pl.sweeps.hydra_internals import (
    ConfigLoaderImpl,
    create_config_search_path,
    get_overrides_dirname,
    remove_stored_configs,
)
from alphanet_pl.sweeps.overrides import key_of, parse_overrides
from alphanet_pl.system.errors import InputError

PACKAGE = "alphanet_pl.conf"
# A second name for our config.yaml, for users whose own primary config is also called config.
BASE = "alphanet_base"
_PROVIDER = "alphanet_pl"
# The Hydra defaults of conf/config.yaml, applied to primary configs that do not include it.
_HYDRA_CHOICES = {
    "hydra/output": "by_settings",
    "hydra/hydra_logging": "none",
    "hydra/job_logging": "none",
}
_EPOCHS = "${epochs}"
# Settings that the saved configs of earlier releases lack. They default to null.
LATER_KEYS = (
    *CLASS_KEYS,
    "keep_scores",
    "data.task",
    "data.use_train",
    "data.imbalance",
    "data.new_classes",
)
_OPEN_KEY = re.compile(rf"^\+*(?=(trainer|method)\.|({'|'.join(LATER_KEYS)})[.=])")


class Loader(ConfigLoaderImpl):
    """Hydra's config loader, over the user's configs, ours, and those of installed methods.

    Unlike Hydra's own, it needs no + for a new trainer.* or method.* key, and it treats
    trainer.max_epochs and epochs as one setting.
    """

    def __init__(self, configs: ConfigFlags) -> None:
        super().__init__(_search_path(configs))
        # The store outlives a command, and Hydra would use a stale entry as a file's schema.
        remove_stored_configs("method", _PROVIDER)
        installed = installed_targets().keys()
        for name in installed - self.get_group_options("method") if installed else ():
            ConfigStore.instance().store(name, {"name": name}, group="method", provider=_PROVIDER)

    def load_configuration(
        self, config_name: str | None, overrides: list[str], *args: Any, **kwargs: Any
    ) -> DictConfig:
        """Compose the config, with the choices that the overrides imply."""
        load, stated = super().load_configuration, {key_of(each) for each in overrides}
        if "data=files" in overrides and not self._has_defaults(config_name):
            # data.features implies data=files, but a saved config has no groups to choose from.
            overrides = [each for each in overrides if each != "data=files"]
        config = load(config_name, _allow_new_keys(overrides), *args, **kwargs)
        if implied := _implied_choices(config, stated):
            config = load(config_name, [*implied, *_allow_new_keys(overrides)], *args, **kwargs)
        record_overrides(config, overrides)
        with open_dict(config):
            for key in LATER_KEYS:
                if "." not in key and key not in config:
                    config[key] = None
            _name_own_method(config)
            _fold_max_epochs(config, "epochs" in stated)
        return config

    def compute_defaults_list(
        self, config_name: str | None, overrides: list[str], run_mode: RunMode
    ) -> Any:
        """Return the defaults list that --info shows."""
        return super().compute_defaults_list(config_name, _allow_new_keys(overrides), run_mode)

    def _has_defaults(self, config_name: str | None) -> bool:
        for source in self.get_sources():
            if config_name and source.is_config(config_name):
                return bool(OmegaConf.select(source.load_config(config_name).config, "defaults"))
        return True


def record_overrides(config: DictConfig, overrides: Sequence[str]) -> None:
    """List a job's overrides in its config, as they were typed."""
    own = [each for each in parse_overrides(overrides) if not each.is_hydra_override()]
    config.hydra.overrides.task = [each.input_line for each in own]
    style = config.hydra.job.config.override_dirname
    config.hydra.job.override_dirname = get_overrides_dirname(
        own, style.exclude_keys, style.item_sep, style.kv_sep
    )


def unresolved(config: DictConfig, key: str) -> dict[str, Any]:
    """Return a group's values with their ${…} unresolved, or {} if `key` is not a group."""
    node = OmegaConf.select(config, key, throw_on_resolution_failure=False)
    return OmegaConf.to_container(node) if isinstance(node, DictConfig) else {}  # type: ignore[return-value]


def _allow_new_keys(overrides: Sequence[str]) -> list[str]:
    """Let overrides add keys that the config may not list. They are validated with the job."""
    # OmegaConf cannot add a key to a setting that is null, so that is made a mapping first.
    parents = [
        f"++{parent}={{}}"
        for parent in CLASS_KEYS
        if any(key_of(each).startswith(f"{parent}.") for each in overrides)
    ]
    return [*parents, *(_OPEN_KEY.sub("++", each) for each in overrides)]


def _implied_choices(config: DictConfig, stated: set[str]) -> list[str]:
    """List the group overrides that follow from the config and the keys that the user set."""
    choices, implied = config.hydra.runtime.choices, []
    if choices.get("hydra/output") == "default" and "hydra/output" not in stated:
        implied += [f"{k}={v}" for k, v in _HYDRA_CHOICES.items() if choices.get(k) == "default"]
    if f"method.{TARGET}" in stated and "method" not in stated and choices.get("method") in METHODS:
        implied.append("~method")
    return implied


def _name_own_method(config: DictConfig) -> None:
    """Name a user's method after its config file, unless it has a name."""
    method, file = unresolved(config, "method"), config.hydra.runtime.choices.get("method")
    if TARGET in method and "name" not in method and isinstance(file, str):
        config.method.name = file.rpartition("/")[2]


def _fold_max_epochs(config: DictConfig, is_overridden: bool) -> None:
    """Merge trainer.max_epochs into epochs. A value on the command line replaces both."""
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


def _search_path(configs: ConfigFlags) -> ConfigSearchPath:
    """Build the search path: --config-path, then the built-in configs, then --config-dir."""
    ours, last = f"pkg://{PACKAGE}", SearchPathQuery(provider="schema")
    path = create_config_search_path(
        ours if configs.path is None else _config_path_url(configs.path)
    )
    if configs.path is not None:
        path.prepend(_PROVIDER, ours, last)
    if configs.folder is not None:
        _require_own_names(configs.folder)
        path.prepend("command-line", f"file://{configs.folder.absolute()}", last)
    _store_our_configs()
    return path


@cache
def _store_our_configs() -> None:
    with resources.files(PACKAGE).joinpath("config.yaml").open(encoding="utf-8") as file:
        ConfigStore.instance().store(BASE, OmegaConf.load(file), provider=_PROVIDER)
    _make_optuna_maximise()


def _config_path_url(path: str) -> str:
    if path.startswith("pkg://"):
        return path
    folder = Path(path.removeprefix("file://")).expanduser()
    if not folder.is_dir():
        raise InputError(
            f"--config-path {path} is not a folder. Give a folder, and the file in it with "
            "--config-name."
        )
    return f"file://{folder.absolute()}"


def _require_own_names(folder: Path) -> None:
    """Refuse a config that has a built-in config's name, which Hydra would silently ignore."""
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder} is not a folder. Check the path.")
    for path in folder.rglob("*.yaml"):
        if resources.files(PACKAGE).joinpath(*path.relative_to(folder).parts).is_file():
            raise InputError(
                f"{path} has a built-in config's name, so it would be ignored. Rename it, or put "
                "your configs first with --config-path."
            )


def _make_optuna_maximise() -> None:
    """Change Optuna's defaults so that it maximises, and goes on after a failed trial."""
    store = ConfigStore.instance()
    try:
        entry = store.load("hydra/sweeper/optuna.yaml")
    except ConfigLoadError:
        return
    entry.node.direction, entry.node.max_failure_rate = "maximize", 1.0
    store.store("optuna", entry.node, group="hydra/sweeper", provider=entry.provider)
