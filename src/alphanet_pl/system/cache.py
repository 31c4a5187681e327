"""A cache for work that jobs on the same input share, in memory and on disk."""

import logging
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import xxhash
from safetensors import SafetensorError
from torch import Tensor

from alphanet_pl.system.writing import PARTIAL_SUFFIX, replacing

log = logging.getLogger(__name__)
T = TypeVar("T")
Tensors = dict[str, Tensor]

FORMAT = 1
# Part of every key, so that entries which may have been computed in TF32 are never found.
_PRECISION = "ieee"
MAX_DISK_BYTES = 10 * 2**30
_ABANDONED_AFTER_SECONDS = 24 * 3600


def digest_of(*parts: object) -> str:
    """Hash tensors and plain values, to cache work by its input and to tell jobs apart."""
    digest = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(repr((part.dtype, tuple(part.shape))).encode())
            digest.update(part.detach().cpu().contiguous().numpy().reshape(-1).data)
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()


class Cache:
    """Values that are computed once. Keys are digests, so a changed input finds nothing here.

    `check_input` raises if the input's files changed after they were hashed.
    """

    def __init__(
        self, folder: Path | None = None, check_input: Callable[[], None] = lambda: None
    ) -> None:
        self._folder = folder / f"v{FORMAT}" if folder else None
        self._check_input = check_input
        self._memory: dict[Hashable, tuple[Hashable, Any]] = {}

    def shared(self, slot: Hashable, compute: Callable[[], T], version: Hashable = None) -> T:
        """Keep a value in this process. A slot holds one version, so memory stays bounded."""
        if slot not in self._memory or self._memory[slot][0] != version:
            self._memory.pop(slot, None)
            self._memory[slot] = (version, compute())
        return self._memory[slot][1]

    def stored(self, key: tuple[Hashable, ...], compute: Callable[[], Tensors]) -> Tensors:
        """Keep tensors in this process and on disk."""
        return self.shared(key, lambda: self.on_disk(key, compute))

    def on_disk(self, key: tuple[Hashable, ...], compute: Callable[[], Tensors]) -> Tensors:
        """Keep tensors on disk only."""
        if self._folder is None:
            return compute()
        path = self._folder / f"{key[0]}-{digest_of(_PRECISION, key)}.safetensors"
        tensors = _read(path)
        if tensors is None:
            tensors = {name: tensor.contiguous() for name, tensor in compute().items()}
            self._check_input()
            self._write(path, tensors)
        return tensors

    def _write(self, path: Path, tensors: Tensors) -> None:
        try:
            with replacing(path) as scratch:
                safetensors.torch.save_file(
                    tensors, scratch, {"checksum": _checksum(path, tensors)}
                )
            _trim(path.parent)
        except (OSError, SafetensorError) as error:
            log.warning(f"Going on without the disk cache ({error}). Move it with paths.cache=DIR.")
            self._folder = None


def _checksum(path: Path, tensors: Tensors) -> str:
    return digest_of(
        path.name, *(part for name in sorted(tensors) for part in (name, tensors[name]))
    )


def _read(path: Path) -> Tensors | None:
    """Read an entry, or return None if it is absent or damaged."""
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            checksum = (file.metadata() or {}).get("checksum")
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if checksum != _checksum(path, tensors):
            return None
    except (OSError, SafetensorError, RuntimeError, TypeError):
        return None
    with suppress(OSError):
        path.touch()
    return tensors


def _trim(folder: Path) -> None:
    """Drop the least recently used entries. Another process may be doing the same."""
    with suppress(FileNotFoundError):
        total = 0
        for path in sorted(folder.glob("*.safetensors"), key=lambda path: -path.stat().st_mtime):
            total += path.stat().st_size
            if total > MAX_DISK_BYTES:
                path.unlink()
        for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                path.unlink()
