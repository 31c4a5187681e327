"""From a composed config to the plain values that a job is made of."""

import difflib
import logging
import re
from collections.abc import Collection, Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.registry import SHARED_KEYS, configured_class
from alphanet_pl.runs.job_settings import Choices, PathSettings
from alphanet_pl.sweeps.loader import unresolved
from alphanet_pl.sweeps.search_path import BASE
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.settings import unknown_key

log = logging.getLogger(__name__)

GROUPS = ("data", "method", "trainer", "callbacks", "logger", "paths")
TOP_LEVEL = (*sorted(SHARED_KEYS), *Choices.model_fields, "jobs_per_task", "optimized_metric")


def require_every_key(config: DictConfig) -> None:
    written: Any = OmegaConf.to_container(config)
    for key in (*GROUPS, *TOP_LEVEL):
        if key not in written or (key in GROUPS and not isinstance(written[key], dict | str)):
            mend = "Give it a value instead."
            if config.hydra.job.config_name != "config" or len({*TOP_LEVEL} - {*written}) > 1:
                mend = f"A config of your own begins with `defaults: [{BASE}, _self_]`."
            raise InputError(f"{key} cannot be removed or emptied. {mend}")


def references(config: DictConfig) -> str:
    """Every value that has a ${…} in it."""
    return "\n".join(text for text in _texts(OmegaConf.to_container(config)) if "${" in text)


def check_own_keys(config: DictConfig, stated: Collection[str]) -> None:
    """A key that we do not know is the user's if something refers to it, and else likely a slip."""
    known = [*TOP_LEVEL, *GROUPS, *(f"paths.{key}" for key in PathSettings.model_fields)]
    present = [*map(str, config), *(f"paths.{key}" for key in unresolved(config, "paths"))]
    for key in (key for key in present if key not in (*known, "hydra")):
        last = re.escape(key.rpartition(".")[2])
        if re.search(rf"\$\{{(?:[^}}]*[.:,\s])?{last}[\s.,\[}}]", references(config)):
            continue
        is_stated = any(each == key or each.startswith(f"{key}.") for each in stated)
        if is_stated or difflib.get_close_matches(key, known, n=1, cutoff=0.75):
            raise InputError(unknown_key(key, known))
        log.warning(f"{key} in your config is no setting, and nothing refers to it.")


def pass_stated_keys_to_own_method(config: DictConfig, stated: Collection[str]) -> None:
    """A stated k=5 reaches a user's method, though the same value as a mere default does not."""
    method = unresolved(config, "method")
    shared = SHARED_KEYS & {*stated} - {*method}
    if shared and method.get("name") not in METHODS:
        names: dict[str, Any] = {
            key: config.method[key] for key in ("name", "_target_") if key in method
        }
        with open_dict(config):
            for key in shared & {*configured_class(names).model_fields}:
                config.method[key] = f"${{{key}}}"


def job_values(config: DictConfig) -> dict[str, Any]:
    values = {key: _resolved(config[key]) for key in (*GROUPS, *TOP_LEVEL) if key != "paths"}
    for key in GROUPS:
        if not isinstance(config[key], DictConfig):
            raise InputError(f"{key}={config[key]} is not possible: it is a group of settings.")
    values["trainer"].pop("max_epochs", None)
    paths = (key for key in config.paths if key in PathSettings.model_fields)
    return values | {"paths": {key: _resolved(config.paths[key]) for key in paths}}


def _resolved(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)
