"""Telling a table's current files from those that an earlier save left in its folder.

Hugging Face's `save_to_disk` and Delta Lake keep old data files when a table is overwritten, and
list the current ones in a file of their own. Reading every file would mix the two versions.
"""

import json
import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from alphanet_pl.formats.text import read_lines, stream_lines
from alphanet_pl.system.errors import InputError, listed

_EXPORT = "Export the table's current version to a new folder as plain Parquet."
# Other table formats that keep old files, by what they leave in the table's folder.
_UNREAD_LOGS = {
    ".hoodie": "an Apache Hudi table",
    "metadata/*.metadata.json": "an Apache Iceberg table",
    "_spark_metadata": "the output of a Spark stream",
}
_SHARD_COUNT = re.compile(r"(.*?)\d+-of-(\d+)")
_DELTA_LOG_FILE = re.compile(r"(\d{20})\.(json|checkpoint(?:\.\d+\.\d+)?\.parquet)")


def current_files(paths: Iterable[Path]) -> list[Path]:
    """Keep the files that belong to the current version of their table or data set."""
    list_current = cache(_list_current)
    kept = []
    for path in paths:
        folder = path.absolute().parent
        while "=" in folder.name and list_current(folder) is None:
            folder = folder.parent
        current = list_current(folder) if path.suffix in (".arrow", ".parquet") else None
        if current is None or path.absolute() in current:
            kept.append(path)
    _require_one_set_of_shards(kept)
    return kept


def is_dropped_split(folder: Path) -> bool:
    """Return True for a split's folder that a `DatasetDict`, saved again, no longer has."""
    listing = folder.parent / "dataset_dict.json"
    if not (listing.is_file() and (folder / "state.json").is_file()):
        return False
    splits = _read_json(listing).get("splits")
    return isinstance(splits, list) and folder.name not in splits


def _list_current(folder: Path) -> set[Path] | None:
    """List the files of the table in this folder, or return None if it keeps no such list."""
    for pattern, kind in _UNREAD_LOGS.items():
        root = folder.parent if "/" in pattern and folder.name == "data" else folder
        if any(root.glob(pattern)):
            raise InputError(
                f"{root} is {kind}, whose folder may also hold deleted rows. {_EXPORT}"
            )
    try:
        if (listing := folder / "_delta_log").is_dir():
            names = _replay_delta_log(listing)
        elif (listing := folder / "state.json").is_file() and any(folder.glob("*.arrow")):
            if (entries := _read_json(listing).get("_data_files")) is None:
                return None
            names = [entry["filename"] for entry in entries]
        else:
            return None
        files = {folder / name for name in names}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{listing} is damaged ({error!r}). Save the table again.") from error
    if missing := sorted(path.name for path in files if not path.is_file()):
        raise InputError(
            f"{listing} lists {listed(missing, 3)}, which is not in {folder}. Copy the whole table."
        )
    return files


def _replay_delta_log(log: Path) -> list[str]:
    """List the files that a Delta table's commits have added and not removed."""
    files: dict[str, Any] = {}
    column_mapping = None
    for action in _read_delta_actions(log):
        if metadata := action.get("metaData"):
            settings = dict(metadata.get("configuration") or {})
            column_mapping = settings.get("delta.columnMapping.mode")
        if added := action.get("add"):
            files[unquote(added["path"])] = added.get("deletionVector")
        # Deleting rows removes a file and adds it again with a deletion vector, in either order.
        if removed := action.get("remove"):
            name = unquote(removed["path"])
            if name in files and files[name] == removed.get("deletionVector"):
                del files[name]
    is_elsewhere = any("=" not in folder for name in files for folder in name.split("/")[:-1])
    if any(files.values()) or column_mapping not in (None, "none") or is_elsewhere:
        raise InputError(
            f"{log.parent} is a Delta table with deletion vectors, renamed columns or files in "
            f"other folders, which are not supported. {_EXPORT}"
        )
    return list(files)


def _read_delta_actions(log: Path) -> Iterator[dict[str, Any]]:
    """Yield the actions of the last checkpoint, if there is one, and of each later commit."""
    matches = filter(None, (_DELTA_LOG_FILE.fullmatch(path.name) for path in log.iterdir()))
    entries = sorted((int(found[1]), found[2] != "json", log / found[0]) for found in matches)
    start = max((version for version, is_checkpoint, _ in entries if is_checkpoint), default=-1)
    commits = [(version, path) for version, _, path in entries if version > start]
    if not entries or any(n != version for n, (version, _) in enumerate(commits, start + 1)):
        raise InputError(f"{log} lacks some of the Delta table's commits. {_EXPORT}")
    for version, is_checkpoint, path in entries:
        if is_checkpoint and version == start:
            import pyarrow.parquet as pq

            for action in pq.ParquetFile(path).read().to_pylist():
                if action.get("sidecar"):
                    raise InputError(f"{path} is a kind of checkpoint that is not read. {_EXPORT}")
                yield action
    for _, path in commits:
        with stream_lines(path) as lines:
            yield from map(json.loads, filter(str.strip, lines))


def _require_one_set_of_shards(paths: Iterable[Path]) -> None:
    """Refuse shards such as train-00000-of-00001 next to train-00000-of-00002."""
    first: dict[tuple[Path, str, str], tuple[int, Path]] = {}
    for path in paths:
        if found := _SHARD_COUNT.match(path.name):
            key, count = (path.parent, found[1], path.suffix), int(found[2])
            if (other := first.setdefault(key, (count, path)))[0] != count:
                raise InputError(
                    f"{other[1]} and {path.name} are shards from two different saves. Delete the "
                    "older shards, or choose the files with a pattern."
                )


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads("\n".join(line for _, line in read_lines(path)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Save the data set again.") from error
    return content if isinstance(content, dict) else {}
