"""A correction's run folder: keeping its files in memory, and writing them."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from alphanet_pl.api.display import is_measured
from alphanet_pl.bundle.classes import Classes, Label
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.files.bundle_folder import manifest_of
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.saving import write_run
from alphanet_pl.system.atomic import json_bytes, replacing
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)

# A correction has these as members, and holds the others as bytes.
_MEMBERS = (files.CLASSIFIER, files.NETWORK, files.METRICS)
_HEAD_ONLY = (
    "This correction was made without a record of its splits and predictions, so its folder "
    "serves load and predict but not report or explain. Call correct again for a whole one."
)


def other_files(contents: Mapping[str, bytes]) -> dict[str, bytes]:
    return {name: content for name, content in contents.items() if name not in _MEMBERS}


def other_files_in(folder: Path) -> dict[str, bytes]:
    paths = (folder / name for name in files.RESULT_FILES if name not in _MEMBERS)
    return {path.name: path.read_bytes() for path in paths if path.is_file()}


def save_run(
    folder: Path,
    head: Head,
    labels: Sequence[Label],
    metrics: dict[str, Any],
    network: dict[str, Tensor] | None,
    others: Mapping[str, bytes] | None,
) -> None:
    if not is_measured(metrics):
        raise InputError(
            "This Correction was not made by correct or load, so it has no run to save. "
            "Save linear().state_dict() instead."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is left as it is. Choose a new or empty folder.")
    if others is None:
        log.warning(_HEAD_ONLY)
        others, metrics = _head_only(head, labels, metrics)
    contents = {files.CLASSIFIER: head.as_bytes(), **others}
    if network:
        contents[files.NETWORK] = safetensors.torch.save(network)
    contents[files.METRICS] = json_bytes(metrics)
    # An empty folder may be someone's working folder or a mount point, so it is not replaced.
    if folder.exists():
        write_run(folder, contents)
    else:
        with replacing(folder) as scratch:
            write_run(scratch, contents)


def _head_only(
    head: Head, labels: Sequence[Label], metrics: dict[str, Any]
) -> tuple[dict[str, bytes], dict[str, Any]]:
    manifest = manifest_of([], Classes.of(labels, "classes"), Splits(["medium"] * len(labels)))
    unknown = {
        "format": files.FORMAT,
        "data": {"name": "arrays"},
        "fingerprint": head.digest,
        "baseline_fingerprint": None,
    }
    notes = [*metrics["notes"], _HEAD_ONLY]
    return {files.CLASSES: json_bytes(manifest)}, unknown | metrics | {"notes": notes}
