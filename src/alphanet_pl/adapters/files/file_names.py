"""Finding the files of each split in a folder, by their names."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.bundle_folder import MANIFEST
from alphanet_pl.adapters.files.stale_files import current_files, is_dropped_split
from alphanet_pl.formats.containers import SUFFIXES, UNSUPPORTED, refuse_unsupported
from alphanet_pl.formats.text import stream_lines
from alphanet_pl.system.errors import InputError, listed

SPLIT_WORDS = {
    "train": "train", "training": "train", "test": "test", "testing": "test",
    "val": "val", "valid": "val", "validation": "val", "dev": "val",
}  # fmt: skip
# These mean validation data, or test data if another file is the validation data.
EVAL_WORDS = {"eval", "evaluation"}
FEATURE_WORDS = {"feats", "feat", "features", "feature", "x", "embeddings", "embedding", "emb"}
LABEL_WORDS = {"labels", "label", "y", "targets", "target"}
ID_WORDS = {"idxs", "idx", "index", "indices", "ids", "id"}
PARQUET_SUFFIXES = (".parquet", ".pq")
ARROW_SUFFIXES = (".arrow", ".arrows", ".feather", ".ipc")
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_DELIMITED_SUFFIXES = (".csv", ".tsv", ".tab", ".psv")
# Files that end in .json or .txt are more often something else, so their first lines decide.
_RECORDS = re.compile(r"\s*(\[\s*\{|\{.*\}\s*[\r\n]\s*\{)")
_ROW_OF_NUMBERS = re.compile(r"\d[.,]\d[\d\-+eE]*[ \t,;|]+-?\d+[.,]\d")
_SHARD_WORDS = {"part", "shard", "chunk", "of"}
_PLAIN_WORDS = {*SPLIT_WORDS, *EVAL_WORDS, *FEATURE_WORDS, *LABEL_WORDS, "all"}
_FILLER_WORDS = {"data", "set", "dataset", "split", "df"}
_HEAD_WORDS = {"head", "classifier", "model", "checkpoint", "weights"}
_PARTITION = re.compile(r"([^=]+)=(.*)")
_SPLIT_PATTERN = "|".join(sorted({*SPLIT_WORDS, *EVAL_WORDS}, key=len, reverse=True))
_RUN_TOGETHER = re.compile(rf"([xy]?)({_SPLIT_PATTERN})([xy]|(?:data|set|feat|label|emb)[a-z]*|)")


def split_words(name: str) -> list[str]:
    """Split a name such as X_train, testData or valset into lower-case words and numbers."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    words: list[str] = []
    for word in _separate_words(spaced):
        joined = _RUN_TOGETHER.fullmatch(word)
        words += filter(None, joined.groups()) if joined else [word]
    return words


def _separate_words(name: str) -> list[str]:
    # classifier-balancing writes trainfeat_all.pkl.
    spaced = re.sub(r"(train|val|test)(feat|label)", r"\1_\2", name.lower())
    return re.findall(r"[^\W\d_]+|\d+", spaced)


def _find_split(words: Iterable[str]) -> str | None:
    return next((SPLIT_WORDS[word] for word in words if word in SPLIT_WORDS), None)


def assign_parts(names: Iterable[str]) -> dict[str, str]:
    """Map each of these sibling names to the split (train, val or test) that it stands for.

    A separate word, as in val_2024, decides. A name such as testData or eval is ambiguous. It
    counts only if no other name has that split, and it has no words that the training name lacks.
    """
    words = {name: split_words(name) for name in names}
    splits = {name: split for name in words if (split := _find_split(_separate_words(name)))}

    def rest(name: str) -> set[str]:
        others = {word for word in words[name] if not word.isdigit()}
        return others - _PLAIN_WORDS - _FILLER_WORDS - _SHARD_WORDS

    def is_labels(name: str) -> bool:
        return bool(LABEL_WORDS & {*words[name]})

    usual = [set(), *(rest(name) for name in words if _find_split(words[name]) == "train")]
    ambiguous = [name for name in words if name not in splits and rest(name) in usual]
    taken = {(split, is_labels(name)) for name, split in splits.items()}
    for name in ambiguous:
        if (split := _find_split(words[name])) and (split, is_labels(name)) not in taken:
            splits[name] = split
    vacant = [split for split in ("val", "test") if split not in splits.values()]
    for name in ambiguous:
        if vacant and name not in splits and EVAL_WORDS & {*words[name]}:
            splits[name] = vacant[0]
    return splits


def split_in_name(name: str) -> str | None:
    """Return the split that a name stands for on its own. Prefer `assign_parts` for siblings."""
    return assign_parts([name]).get(name)


def format_suffix(path: Path) -> str:
    """Return a file's suffix in lower case, looking past a .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def is_table(path: Path) -> bool:
    """Return True if a file is a table, going by its suffix or, for .txt, by its content."""
    suffix = format_suffix(path)
    if suffix == ".txt":
        return not is_label_file(path) and bool(_ROW_OF_NUMBERS.search(_first_lines(path)))
    return suffix in (*_DELIMITED_SUFFIXES, *PARQUET_SUFFIXES, *ARROW_SUFFIXES, *JSON_SUFFIXES)


def _looks_like_table(path: Path) -> bool:
    if format_suffix(path) != ".json":
        return is_table(path)
    is_named = bool(split_in_name(_stem(path))) and has_plain_name(path)
    return is_named or bool(_RECORDS.match(_first_lines(path)))


def _first_lines(path: Path) -> str:
    with suppress(InputError, OSError), stream_lines(path) as lines:
        return "".join(islice(filter(str.strip, lines), 5))
    return ""


def is_label_file(path: Path) -> bool:
    """Return True if a file's name says that it holds labels."""
    return bool(LABEL_WORDS & {*split_words(path.stem)})


def has_plain_name(path: Path) -> bool:
    """Return True if a name has only words such as train, features and labels."""
    return _PLAIN_WORDS.issuperset(shard_family(path)[2:])


def shard_family(path: Path) -> tuple[str, ...]:
    """Reduce a file's name to what all the shards of one split share."""
    stem = _stem(path)
    if path.suffix.lower() not in SUFFIXES:
        # Hugging Face, pyarrow and Spark put a hash in the name of each shard of a table.
        stem = re.sub(r"(^|-)[0-9a-f]{8}[-0-9a-f]*", "", stem)
    words = split_words(stem)
    rest = (word for word in words if not word.isdigit() and word not in _SHARD_WORDS)
    return path.suffix, str(any(word.isdigit() for word in words)), *rest


def list_partitions(path: Path, location: Path) -> list[tuple[str, str]]:
    """List the column and the value that each folder such as day=3 gives to the file in it."""
    folders = path.relative_to(location).parts[:-1] if path.is_relative_to(location) else ()
    return [(found[1], found[2]) for name in folders if (found := _PARTITION.fullmatch(name))]


def find_feature_files(settings: DataSettings, location: Path) -> dict[Path, str | None]:
    """Find the files to read, each with the split that its name or a setting assigns to it."""
    if location.is_file():
        return {location: None}
    if not location.is_dir():
        raise InputError(f"{location} does not exist. Check data.features.")
    files: dict[Path, str | None] = {}
    for split in settings.parts:
        if pattern := getattr(settings, split):
            matches = [path for path in location.iterdir() if path.match(pattern)]
            if not matches:
                raise InputError(f"No file matches {location / pattern}. Check data.{split}.")
            files |= {file: split for path in matches for file in _expand_folder(path)}
    visible = _list_data(settings, location)
    splits = _assign_paths(visible)
    arrays = [path for path in visible if _holds_arrays(path)]
    for paths in (arrays, _tables_to_read(visible, splits, files, arrays)):
        for path in paths:
            split = splits.get(path, "")
            if split in settings.parts and not getattr(settings, split):
                files = dict.fromkeys(_expand_folder(path), split) | files
    files = files or dict.fromkeys(_find_unnamed_files(arrays, visible))
    if not {"train", None} & {*files.values()}:
        _require_training_files_absent(settings, location, files, visible)
    return _current_in_order(files)


def _require_training_files_absent(
    settings: DataSettings, location: Path, files: Mapping[Path, str | None], visible: list[Path]
) -> None:
    """Allow validation data alone, unless a file that was not read could be the training data."""
    endings = listed((*SUFFIXES, ".csv", ".tsv", ".jsonl", ".parquet", ".arrow", ".feather"), 20)
    has_val = "val" in files.values() or (settings.val_from_test > 0 and "test" in files.values())
    if "train" not in settings.parts:
        if has_val:
            return
        raise InputError(f"{location} has no validation file. Name it with data.val=NAME.")
    splits = _assign_paths(visible)
    for path in visible:
        if splits.get(path, "train") == "train":
            refuse_unsupported(path)
    for path in sorted(location.iterdir()):
        if path.is_file() and split_in_name(_stem(path)) == "train" and path not in visible:
            raise InputError(
                f"{path} is not in a format that is read. Save the training features and "
                f"labels as one of {endings}."
            )
    others = [p for p in visible if p not in splits and files.keys().isdisjoint(_expand_folder(p))]
    if not has_val or any(not _HEAD_WORDS & {*split_words(path.stem)} for path in others):
        raise InputError(
            f"{location} has no file with 'train' in its name and one of the endings {endings}. "
            "Rename the training file, or name it with data.train=NAME."
            + " To go without training data, set data.use_train=false."
            * has_val
        )


def note_unused_files(
    settings: DataSettings, location: Path, used: Mapping[Path, str | None]
) -> list[str]:
    """Name the data files in a folder that were not read, unless the settings rule them out."""
    if not location.is_dir() or (location / MANIFEST).is_file():
        return []
    visible = _list_data(settings, location)
    splits = _assign_paths(visible)
    chosen = {p for p in SPLIT_WORDS.values() if p not in settings.parts or getattr(settings, p)}
    unused = [
        path
        for path in visible
        if used.keys().isdisjoint(_expand_folder(path))
        and splits.get(path) not in chosen
        and (path in splits or not _HEAD_WORDS & {*split_words(path.stem)})
    ]
    # If the user named every split's files, the others were left out on purpose.
    if not unused or len(chosen) == 3:
        return []
    note = f"Not read, in {location}: {listed(path.name for path in unused)}."
    vacant = [p for p in ("val", "test") if p not in chosen and p not in used.values()]
    if odd := next((path for path in unused if path.suffix.lower() in UNSUPPORTED), None):
        note += f" {odd.name} is {UNSUPPORTED[odd.suffix.lower()]}"
    elif vacant:
        note += f" To use one, name it with {' or '.join(f'data.{p}=NAME' for p in vacant)}."
    return [note]


def find_text_tables(location: Path) -> tuple[dict[Path, str | None], list[str]]:
    """Find the tables of texts in a folder, each with its split, and notes on the other files."""
    if location.is_file():
        return {location: None}, []
    if not location.is_dir():
        raise InputError(f"{location} does not exist. Check the path.")
    visible = _list_data(DataSettings(features=""), location)
    tables = [path for path in visible if is_table(path) or path.is_dir()]
    tables = tables or sorted(p for p in location.glob("*.txt") if split_in_name(p.stem))
    splits = _assign_paths(tables)
    files: dict[Path, str | None] = {
        f: splits[path] for path in splits for f in _expand_folder(path)
    }
    files = files or dict.fromkeys(_find_unnamed_files([], tables))
    unused = listed(path.name for path in visible if files.keys().isdisjoint(_expand_folder(path)))
    # Validation data may stand alone, unless another file could be the training data.
    if not {"train", None} & {*files.values()} and ("val" not in files.values() or unused):
        for path in visible:
            refuse_unsupported(path)
        raise InputError(
            f"{location} has no table with 'train' in its name. Give each split a CSV, TSV, JSON "
            "Lines, Parquet or Arrow file, such as train.csv and val.csv."
        )
    notes = [f"Not read, in {location}: {unused}."] if unused else []
    return _current_in_order(files), notes


def _list_data(settings: DataSettings, location: Path) -> list[Path]:
    """List the files and table folders that could hold samples and have no other use."""
    keys = ("classifier", "splits", "names", "classes", "description_features")
    texts = filter(None, (getattr(settings, key, None) for key in keys))
    named = {Path(text).expanduser().absolute() for text in texts}
    found = [
        path
        for path in sorted(location.iterdir())
        if _is_visible(path)
        and (
            _has_tables(path) and not is_dropped_split(path)
            if path.is_dir()
            else _holds_arrays(path)
            or path.suffix.lower() in UNSUPPORTED
            or _looks_like_table(path)
        )
    ]
    # One file may hold both the training data and the head.
    kept = [p for p in found if p.absolute() not in named or split_in_name(p.stem) == "train"]
    has_training_file = any(split_in_name(_stem(p)) == "train" for p in location.iterdir())
    return kept if kept or has_training_file else found


def _assign_paths(paths: Sequence[Path]) -> dict[Path, str]:
    # In a table that is partitioned by its labels, label=train is a class.
    stems = {
        path: _stem(path)
        for path in paths
        if not re.match(r"(?i)(label|target|class|category|y)\w*=", path.name)
    }
    splits = assign_parts(stems.values())
    return {path: splits[stem] for path, stem in stems.items() if stem in splits}


def _is_visible(path: Path) -> bool:
    # datasets keeps the results of `map` in cache-*.arrow files, beside a data set's own.
    is_cache = path.name.startswith("cache-") and path.suffix == ".arrow"
    return not (path.name.startswith((".", "~$")) or is_cache)


def _holds_arrays(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in SUFFIXES or (suffix == ".txt" and is_label_file(path))


def _has_tables(folder: Path) -> bool:
    """Return True for a folder of tables. Only folders named like data are searched."""
    name = folder.name
    is_named = is_table(folder) or _PARTITION.fullmatch(name) or _looks_like_split(name)
    with suppress(OSError):
        return bool(is_named) and any(_tables_within(folder))
    return False


def _looks_like_split(name: str) -> bool:
    return bool({*SPLIT_WORDS, *EVAL_WORDS, "holdout"} & {*split_words(name)})


def _expand_folder(path: Path) -> list[Path]:
    """List the tables in a folder, such as Spark writes for a split, or else the file itself."""
    return list(_tables_within(path)) if path.is_dir() else [path]


def _tables_within(folder: Path) -> Iterator[Path]:
    for path in filter(_is_visible, folder.iterdir()):
        if path.is_dir():
            yield from _tables_within(path) if _PARTITION.fullmatch(path.name) else ()
        elif not path.name.startswith("_") and path.suffix != ".txt" and _looks_like_table(path):
            yield path


def _tables_to_read(
    visible: Sequence[Path],
    splits: dict[Path, str],
    stated: dict[Path, str | None],
    arrays: Sequence[Path],
) -> list[Path]:
    """Choose the tables to read.

    Next to arrays of features, a table is more often a list of files or of predictions, so it is
    read only if it has a plain name and supplies something that the arrays lack.
    """
    tables = [path for path in visible if is_table(path)]
    found = {path: splits[path] for path in arrays if path in splits} | stated
    in_arrays = {split for p, split in found.items() if not is_table(p) and not is_label_file(p)}
    if "train" in in_arrays:
        plain = [p for p in tables if has_plain_name(p) and p.suffix not in (".txt", ".json")]
        return [p for p in plain if is_label_file(p) or splits.get(p) not in in_arrays]
    # A split that was saved in several formats is read in one of them.
    best = {splits.get(p): _format_rank(p) for p in sorted(tables, key=_format_rank, reverse=True)}
    tables = [p for p in tables if is_label_file(p) or _format_rank(p) == best[splits.get(p)]]
    if any(splits.get(path) == "train" for path in tables):
        return tables
    return [*tables, *(path for path in visible if path.is_dir() and not found)]


def _format_rank(path: Path) -> int:
    if is_label_file(path):
        return 4
    groups = ((*PARQUET_SUFFIXES, *_DELIMITED_SUFFIXES), ARROW_SUFFIXES, JSON_SUFFIXES)
    return next((rank for rank, group in enumerate(groups) if format_suffix(path) in group), 3)


def _find_unnamed_files(arrays: list[Path], visible: Sequence[Path]) -> list[Path]:
    """Find the only data file, or the only table's shards, where no name gives a split."""
    tables = [path for path in visible if is_table(path) or _PARTITION.fullmatch(path.name)]
    best = min(map(_format_rank, tables), default=0)
    files = [file for p in tables if _format_rank(p) == best for file in _expand_folder(p)]
    if not arrays and len({*map(shard_family, files)}) == 1:
        return files
    return arrays if len(arrays) == 1 else []


def _current_in_order(files: Mapping[Path, str | None]) -> dict[Path, str | None]:
    return {path: files[path] for path in sorted(current_files(files), key=_natural_order)}


def _natural_order(path: Path) -> list[list[str]]:
    return [
        [word.zfill(12) if word.isdigit() else word for word in _separate_words(name)]
        for name in path.parts
    ]
