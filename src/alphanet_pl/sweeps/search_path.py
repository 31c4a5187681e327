"""The configs that Hydra can choose from: the user's, ours, and some that are made at run time."""

from importlib import resources
from pathlib import Path

from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.plugins.config_source import ConfigLoadError
from omegaconf import OmegaConf

from alphanet_pl.methods.registry import installed_targets
from alphanet_pl.sweeps import ConfigFlags
from alphanet_pl.system.errors import InputError

PACKAGE = "alphanet_pl.conf"
# Our config.yaml again, for a primary config that has that name itself.
BASE = "alphanet_base"
_PROVIDER = "alphanet_pl"


def search_path(configs: ConfigFlags) -> ConfigSearchPath:
    """As in Hydra, --config-path comes before the built-in configs and --config-dir after."""
    ours, last = f"pkg://{PACKAGE}", SearchPathQuery(provider="schema")
    path = create_config_search_path(ours if configs.path is None else _main(configs.path))
    if configs.path is not None:
        path.prepend(_PROVIDER, ours, last)
    if configs.folder is not None:
        _require_own_names(configs.folder)
        path.prepend("command-line", f"file://{configs.folder.absolute()}", last)
    with resources.files(PACKAGE).joinpath("config.yaml").open(encoding="utf-8") as file:
        ConfigStore.instance().store(BASE, OmegaConf.load(file), provider=_PROVIDER)
    _make_optuna_maximise()
    return path


def offer_installed_methods(with_a_file: list[str]) -> None:
    for name in installed_targets().keys() - with_a_file:
        ConfigStore.instance().store(name, {"name": name}, group="method", provider=_PROVIDER)


def withdraw_installed_methods() -> None:
    """The store outlives a command, and Hydra would take an entry for a namesake file's schema."""
    offered = ConfigStore.instance().repo.get("method", {})
    for name in [name for name, entry in offered.items() if entry.provider == _PROVIDER]:
        del offered[name]


def _main(path: str) -> str:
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
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder} is not a folder. Check the path.")
    for path in folder.rglob("*.yaml"):
        if resources.files(PACKAGE).joinpath(*path.relative_to(folder).parts).is_file():
            raise InputError(
                f"{path} has a built-in config's name, so it would be ignored. Rename it, or put "
                "your configs first with --config-path."
            )


def _make_optuna_maximise() -> None:
    """Every figure here is better when higher, and one job's failure never stops a sweep."""
    store = ConfigStore.instance()
    try:
        entry = store.load("hydra/sweeper/optuna.yaml")
    except ConfigLoadError:
        return
    entry.node.direction, entry.node.max_failure_rate = "maximize", 1.0
    store.store("optuna", entry.node, group="hydra/sweeper", provider=entry.provider)
