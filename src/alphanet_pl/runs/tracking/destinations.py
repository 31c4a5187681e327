"""The places that a job is logged to, and the markers that say which of them have its results."""

import json
import os
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from alphanet_pl.runs.tracking.logger_settings import LoggerSettings
from alphanet_pl.runs.tracking.wandb_account import (
    choose_mode,
    choose_project,
    find_agent_run,
    has_wandb_key,
    read_wandb_setting,
)
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.settings import TARGET, Target
from alphanet_pl.system.writing import write_json, write_text

if TYPE_CHECKING:
    from alphanet_pl.runs.tracking.writers import Writer

# Before this format, markers were empty files. Those count as before, except .sent-to-wandb, which
# names no host, project or mode: it counts only beside an offline file.
MARKER_FORMAT = 1
_WANDB_ADDRESS = ("WANDB_BASE_URL", "WANDB_ENTITY", "WANDB_PROJECT", "WANDB_MODE")


@dataclass(frozen=True)
class Destination:
    """A place that a job is logged to.

    Attributes:
        marker: the file that is written, with `address` in it, once the results have arrived.
        is_remote: whether writing may wait for something other than the run's own folder.
        fallback: where to write if this fails.
        cause: why this stands in for the place that was asked for, if it does.
    """

    marker: Path
    make_writer: "Callable[[], Writer]"
    address: Mapping[str, Any] = field(default_factory=dict)
    is_remote: bool = False
    fallback: "Destination | None" = None
    cause: str = ""

    def has_results(self) -> bool:
        """Tell whether an earlier command left the finished run here."""
        try:
            content = self.marker.read_bytes()
            return not content or json.loads(content) == self._content()
        except (OSError, ValueError):
            return False

    def mark(self) -> None:
        """Record that the finished run has arrived."""
        write_json(self.marker, self._content())

    def unmark(self) -> None:
        """Withdraw that record, before the run is written anew."""
        self.marker.unlink(missing_ok=True)

    def find_file_to_sync(self) -> Path | None:
        """Return the folder that `wandb sync` has yet to upload, if there is one."""
        return None

    def _content(self) -> dict[str, Any]:
        return {"format": MARKER_FORMAT, **self.address}


class _OfflineFile(Destination):
    def has_results(self) -> bool:
        return bool(self._files()) and (super().has_results() or self._old_marker().exists())

    def unmark(self) -> None:
        super().unmark()
        self._old_marker().unlink(missing_ok=True)

    def find_file_to_sync(self) -> Path | None:
        waiting = (each for each in self._files() if not each.with_suffix(".wandb.synced").exists())
        return next((each.parent for each in waiting), None)

    def _files(self) -> list[Path]:
        return list(self.marker.parent.glob(f"wandb/offline-run-*/run-{self.address['id']}.wandb"))

    def _old_marker(self) -> Path:
        return self.marker.with_name(".sent-to-wandb")


def list_destinations(
    folder: Path, config: dict[str, Any], settings: LoggerSettings
) -> list[tuple[str, Callable[[], Destination | None]]]:
    """Return each logger's name, with a function that finds its destination, or None if it is off.

    Those functions may fail, and import what the logger needs.
    """
    found: list[tuple[str, Callable[[], Destination | None]]] = []
    if settings.name == "wandb":
        found.append(("W&B", partial(_find_wandb, folder, config, settings)))
    elif settings.name != "local":
        found.append((settings.name, partial(_find_files, folder, config, settings.name)))
    for key, target in settings.own.items():
        found.append((target[TARGET], partial(_find_target, folder, config, key, target)))
    return found


def _find_files(folder: Path, config: dict[str, Any], name: str) -> Destination:
    def make_writer() -> "Writer":
        from alphanet_pl.runs.tracking.writers import CsvWriter, TensorBoardWriter

        return (CsvWriter if name == "csv" else TensorBoardWriter)(folder, config)

    return Destination(folder / f".sent-to-{name}", make_writer)


def _find_target(folder: Path, config: dict[str, Any], key: str, target: Target) -> Destination:
    def make_writer() -> "Writer":
        from alphanet_pl.runs.tracking.writers import TargetWriter

        return TargetWriter(folder, config, key, target)

    variables = _WANDB_ADDRESS if "wandb" in target[TARGET].lower() else ()
    address = {name: os.environ.get(name) for name in variables}
    return Destination(folder / f".sent-to-{digest_of(target)[:8]}", make_writer, address, True)


def _find_wandb(
    folder: Path, config: dict[str, Any], settings: LoggerSettings
) -> Destination | None:
    if (mode := choose_mode(settings)) == "disabled":
        return None
    run = {"id": find_agent_run() or _make_run_id(folder, config), **choose_project(settings)}
    callback_rows: dict[int, Any] = {}

    def make_writer(mode: str) -> "Writer":
        from alphanet_pl.runs.tracking.wandb_writer import WandbWriter

        return WandbWriter(folder, config, settings, run | {"mode": mode}, callback_rows)

    offline = _OfflineFile(
        folder / ".logged-offline", partial(make_writer, "offline"), run | {"mode": "offline"}
    )
    if mode == "offline":
        return offline
    if not has_wandb_key():
        return replace(offline, cause="there is no W&B key: run `wandb login`")
    address = run | {"mode": "online", "host": read_wandb_setting("base_url", "")}
    marker = folder / f".sent-to-wandb-{digest_of(address)[:8]}"
    return Destination(marker, partial(make_writer, "online"), address, True, offline)


def _make_run_id(folder: Path, config: Mapping[str, Any]) -> str:
    """The same for every attempt at this job in this folder, even if the folder is moved."""
    path = folder / ".wandb-token"
    if not path.exists():
        write_text(path, uuid.uuid4().hex)
    stated = sorted((key, value) for key, value in config.items() if value is not None)
    return digest_of(path.read_bytes(), stated)[:12]
