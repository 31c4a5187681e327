"""The private parts of Hydra that this package uses, which is why Hydra's version is bounded.

Hydra's public entry points take over the whole process: they run each job themselves, and exit when
one fails.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn
from omegaconf import DictConfig

from alphanet_pl.system.errors import InputError

__all__ = [
    "Callbacks",
    "ConfigLoaderImpl",
    "Hydra",
    "configure_log",
    "create_config_search_path",
    "current_config",
    "env_override",
    "get_args_parser",
    "get_overrides_dirname",
    "job_error",
    "remove_stored_configs",
]

try:
    from hydra._internal.callbacks import Callbacks
    from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
    from hydra._internal.hydra import Hydra
    from hydra._internal.utils import create_config_search_path, get_args_parser
    from hydra.core.utils import configure_log, env_override

    for _owner, _names in (
        (Hydra, ("get_sanitized_cfg", "show_cfg", "show_info", "hydra_help", "shell_completion")),
        (Callbacks(), ("callbacks",)),
        (HydraConfig.instance(), ("cfg",)),
        (ConfigStore.instance(), ("repo",)),
        (JobReturn, ("_return_value",)),
    ):
        for _name in _names:
            getattr(_owner, _name)
except (ImportError, AttributeError) as error:
    raise InputError(
        f"Hydra {hydra.__version__} lacks a part that alphanet_pl needs ({error}). Install a "
        "version that has it: pip install 'hydra-core>=1.3.2,<1.4'"
    ) from error


@contextmanager
def current_config(config: DictConfig) -> Iterator[None]:
    """Make `config` the one that ${hydra:…} and HydraConfig.get() see.

    HydraConfig.set_config would take a read-only copy, and cannot be undone.
    """
    holder = HydraConfig.instance()
    earlier, holder.cfg = holder.cfg, config  # type: ignore[assignment]
    try:
        yield
    finally:
        holder.cfg = earlier


def job_error(result: JobReturn) -> Exception | None:
    """Return the error that a launched job raised, which `return_value` would also print."""
    return result._return_value if isinstance(result._return_value, Exception) else None


def remove_stored_configs(group: str, provider: str) -> None:
    """Remove one provider's options of a group from the ConfigStore."""
    options = ConfigStore.instance().repo.get(group, {})
    for name in [name for name, entry in options.items() if entry.provider == provider]:
        del options[name]
