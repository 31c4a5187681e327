"""Which of a folder's files hold which part, by their names."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from alphanet_pl.formats.containers import SUFFIXES
from alphanet_pl.inputs.data_settings import DataSettings
from alphanet_pl.system.errors import InputError, listed

PART_WORDS = {
    "train": "train", "training": "train", "test": "test", "testing": "test",
    "val": "val", "valid": "val", "validation": "val", "dev": "val",
}  # fmt: skip
FEATURE_WORDS = {"feats", "feat", "features", "feature", "x", "embeddings", "embedding", "emb"}
LABEL_WORDS = {"labels", "label", "y", "targets", "target"}
ID_WORDS = {"idxs", "idx", "index", "indices", "ids", "id"}
PARQUET_SUFFIXES = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".csv.gz", ".tsv.gz", *PARQUET_SUFFIXES)
_SHARD_WORDS = {"part", "shard", "chunk", "of"}


def split_words(name: str) -> list[str]:
    """Split a file's, array's or column's name into lower-case words and numbers."""
    # classifier-balancing writes trainfeat_all.pkl.
    spaced = re.sub(r"(train|val|test)(feat|label)", r"\1_\2", name.lower())
    return re.findall(r"[^\W\d_]+|\d+", spaced)


def _part_among(words: Sequence[str]) -> str | None:
    return next((PART_WORDS[word] for word in words if word in PART_WORDS), None)


def part_in_name(name: str) -> str | None:
    """Return the part (train, val or test) that a word in this name stands for, if any."""
    return _part_among(split_words(name))


def is_table(path: Path) -> bool:
    """Whether a file has the suffix of a table format."""
    return path.name.lower().endswith(TABLE_SUFFIXES)


def is_label_file(path: Path) -> bool:
    """Whether a file's name says that it holds labels."""
    return bool(LABEL_WORDS & {*split_words(path.stem)})


def has_plain_name(path: Path) -> bool:
    """Whether the name says nothing but which part, and which of its arrays, the file holds."""
    known = {*PART_WORDS, *FEATURE_WORDS, *LABEL_WORDS, "all", "csv", "tsv"}
    return known.issuperset(shard_family(path)[2:])


def shard_family(path: Path) -> tuple[str, ...]:
    """Reduce a file's name to what all the shards of one part share."""
    # Hugging Face and Spark put a hash in the name of each shard of a table.
    stem = re.sub(r"-[0-9a-f]{8}[-0-9a-f]*", "", path.stem) if is_table(path) else path.stem
    words = split_words(stem)
    rest = (word for word in words if not word.isdigit() and word not in _SHARD_WORDS)
    return path.suffix, str(any(word.isdigit() for word in words)), *rest


def find_feature_files(settings: DataSettings, location: Path) -> dict[Path, str | None]:
    """Find the files to read, each with the part that its name or a setting assigns to it."""
    if location.is_file():
        return {location: None}
    if not location.is_dir():
        raise InputError(f"{location} does not exist. Check data.features.")
    files: dict[Path, str | None] = {}
    for part in settings.parts:
        if pattern := getattr(settings, part):
            matches = [path for path in location.iterdir() if path.match(pattern)]
            if not matches:
                raise InputError(f"No file matches {location / pattern}. Check data.{part}.")
            files |= dict.fromkeys(
                (file for path in matches for file in _expand_folder(path)), part
            )
    visible = [path for path in location.iterdir() if not path.name.startswith(".")]
    arrays = [path for path in visible if _holds_arrays(path)]
    _add_by_name(files, arrays, settings)
    _add_by_name(files, _tables_to_read(files, visible), settings)
    if not files:
        files = dict.fromkeys(_files_without_part(arrays, visible, settings))
    if not {"train", None} & {*files.values()}:
        raise InputError(
            f"{location} has no file with 'train' in its name and one of the endings "
            f"{listed((*SUFFIXES, '.csv', '.tsv', '.parquet'), 20)}. Rename the training file, or "
            "name it with data.train=NAME."
        )
    return {path: files[path] for path in sorted(files, key=_natural_order)}


def find_text_tables(location: Path) -> tuple[dict[Path, str | None], list[str]]:
    """Find the tables of texts in a folder, each with its part, and notes on the other files."""
    return find_feature_files(DataSettings(features=str(location)), location), []


def _holds_arrays(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in SUFFIXES or (suffix == ".txt" and is_label_file(path))


def _expand_folder(path: Path) -> list[Path]:
    """A folder of tables, as Spark and Hugging Face write a part, stands for its files."""
    if not path.is_dir():
        return [path]
    return [file for file in path.iterdir() if is_table(file) and file.name[0] not in "._"]


def _add_by_name(
    files: dict[Path, str | None], paths: Iterable[Path], settings: DataSettings
) -> None:
    for path in paths:
        part = part_in_name(path.stem)
        if part in settings.parts and not getattr(settings, part):
            for file in _expand_folder(path):
                files.setdefault(file, part)


def _tables_to_read(found: dict[Path, str | None], visible: Sequence[Path]) -> list[Path]:
    """Beside arrays of features, a table is more often a list of files or of predictions."""
    tables = [path for path in visible if is_table(path)]
    in_arrays = {
        part for path, part in found.items() if not is_table(path) and not is_label_file(path)
    }
    if "train" in in_arrays:
        plain = [path for path in tables if has_plain_name(path)]
        return [p for p in plain if is_label_file(p) or part_in_name(p.stem) not in in_arrays]
    if any(part_in_name(path.stem) == "train" for path in tables):
        return tables
    return [*tables, *(path for path in visible if path.is_dir() and not found)]


def _files_without_part(
    arrays: list[Path], visible: Sequence[Path], settings: DataSettings
) -> list[Path]:
    """Where no name gives a part: the only file, or the shards of the only table."""
    head = Path(settings.classifier or "").expanduser().resolve()
    tables = [path for path in visible if is_table(path) and path.is_file()]
    if all(path.resolve() == head for path in arrays) and len({*map(shard_family, tables)}) == 1:
        return tables
    return arrays if len(arrays) == 1 else []


def _natural_order(path: Path) -> list[str]:
    return [word.zfill(12) if word.isdigit() else word for word in split_words(path.name)]
