"""The bundle that a process is working on, read once for all its jobs."""

from dataclasses import dataclass
from pathlib import Path

from alphanet_pl.bundle.bundle import Bundle
from alphanet_pl.files.loading import input_files, load_bundle
from alphanet_pl.files.settings import DataSettings
from alphanet_pl.methods.logistic import fit_first_head
from alphanet_pl.methods.resources import Resources
from alphanet_pl.system.cache import Cache
from alphanet_pl.system.errors import InputError

Stamps = dict[Path, tuple[int, ...] | None]


@dataclass(frozen=True)
class Input:
    bundle: Bundle
    cache: Cache
    stamps: Stamps

    def require_unchanged(self) -> None:
        _require_unchanged(self.stamps)


_current: dict[tuple[DataSettings, Path | None], Input] = {}


def open_input(settings: DataSettings, cache_folder: Path | None) -> Input:
    stamps = {path: _stamp(path) for path in map(Path.absolute, input_files(settings))}
    key = (settings, cache_folder)
    if key not in _current or _current[key].stamps != stamps:
        _current.clear()
        cache = Cache(cache_folder, lambda: _require_unchanged(stamps))
        resources = Resources(cache=cache)
        bundle = load_bundle(settings, lambda train, count: fit_first_head(train, count, resources))
        _current[key] = Input(bundle, cache, stamps)
    return _current[key]


def _stamp(path: Path) -> tuple[int, ...] | None:
    """The change time catches a file that was rewritten with its size and date kept."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _require_unchanged(stamps: Stamps) -> None:
    for path, stamp in stamps.items():
        if _stamp(path) != stamp:
            raise InputError(f"{path} changed while it was in use. Run the command again.")
