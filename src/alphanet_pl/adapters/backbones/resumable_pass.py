"""Running a backbone over a data set into a bundle folder, in a way that can be resumed."""

import io
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.adapters.backbones.backbone import Backbone
from alphanet_pl.adapters.backbones.datasets import RawDataset, RawSplit
from alphanet_pl.adapters.backbones.labelling import match_classes
from alphanet_pl.adapters.files import bundle_folder
from alphanet_pl.adapters.files.loading import UNFINISHED_EXTRACTION
from alphanet_pl.adapters.labels.descriptions import description_texts, read_description_file
from alphanet_pl.core.bundle import SPLITS, Bundle
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.core.thresholds import Thresholds
from alphanet_pl.formats.text import read_versioned_json
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, explained_by, of_kind
from alphanet_pl.system.global_state import ignoring_warnings
from alphanet_pl.system.writing import folder_lock, write_json

log = logging.getLogger(__name__)

_PROGRESS_FORMAT = 1
# Devices differ by about 1e-5 of the largest value in single precision, and TF32 by about 1e-3.
_RESUME_TOLERANCE = 3e-4


class FeatureFile:
    """A .npy file of this shape that grows by batches, so that a killed extraction can resume.

    `rows` starts at the end of the last whole batch that an earlier attempt left in the file.
    """

    def __init__(self, path: Path, shape: tuple[int, int], batch_size: int) -> None:
        header = io.BytesIO()
        bundle_folder.write_features_header(header, shape, np.float32)
        self.path, self._batch_size = path, batch_size
        self._header, self._row_bytes = header.getvalue(), 4 * shape[1]
        size = path.stat().st_size if path.exists() else 0
        held = max(0, size - len(self._header)) // self._row_bytes
        self.rows = held if held == shape[0] else held - held % batch_size

    @property
    def last_batch_start(self) -> int:
        """The first row of the last batch in the file."""
        return (self.rows - 1) // self._batch_size * self._batch_size

    def ends_with(self, features: Float[Tensor, "samples n_features"]) -> bool:
        """Return True if the last batch in the file has these values, up to rounding."""
        offset = self._offset(self.last_batch_start)
        kept = torch.from_numpy(np.fromfile(self.path, np.float32, features.numel(), offset=offset))
        if len(kept) != features.numel():
            return False
        gap = (kept - features.flatten()).abs().max()
        return bool(gap <= _RESUME_TOLERANCE * features.abs().max())

    def append(self, features: Float[Tensor, "samples n_features"]) -> None:
        """Add rows after the first `rows`."""
        try:
            with self.path.open("r+b" if self.rows else "wb") as file:
                file.write(self._header)
                file.seek(self._offset(self.rows))
                file.write(features.contiguous().numpy().data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error
        self.rows += len(features)

    def _offset(self, row: int) -> int:
        return len(self._header) + row * self._row_bytes


def extract_bundle(
    backbone: Backbone,
    dataset: RawDataset,
    folder: Path,
    *,
    batch_size: int = 64,
    workers: int = 4,
    descriptions: str | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Classes:
    """Write a data set's features and the backbone's head to a bundle, or finish such a bundle.

    Features are saved every `batch_size` samples, and `workers` threads prepare the samples.
    `descriptions`, for a text model, is "names" or a file of each class's label and text.

    Returns:
        The head's classes.
    """
    head, guesses = backbone.head.head, backbone.head.guesses
    task = dataset.task or backbone.task
    with explained_by([*guesses, *dataset.guesses]):
        classes, splits, labels = match_classes(dataset, backbone.head, task)
    texts = _read_descriptions(descriptions, classes)
    require_new(folder)
    with folder_lock(folder), _without_tf32(), _decoding_threads(workers) as pool:
        # Another extraction may have finished here while this one waited for the lock.
        require_new(folder)
        _discard_stale_features(folder, digest_of(*backbone.identity, batch_size), splits)
        total, done = sum(map(len, splits.values())), 0
        for name, split in splits.items():
            path = bundle_folder.features_path(folder, name)
            file = FeatureFile(path, (len(split), head.width), batch_size)
            batches_from = partial(_prepare_batches, backbone, split, pool, batch_size)
            for rows in _fill(file, backbone, batches_from):
                on_progress(done + rows, total)
            done += len(split)
        features = {name: _open_features(folder, name) for name in splits}
        if any(split.label_names for split in dataset.splits.values()):
            # A table's numbers may have been changed without its names, which only the scores show.
            kept = replace(dataset, splits=splits)
            classes, _, labels = match_classes(kept, backbone.head, task, features)
        samples = {name: _label(features[name], labels[name]) for name in splits}
        train = samples.get("train", Samples.empty(head.width, str(folder)))
        counts = train.class_counts(len(classes))
        if len(train) and (absent := int((counts[: head.classes] == 0).sum())):
            problem = f"{absent} of the head's {head.classes} classes have no training samples."
            log.warning(" ".join([problem, *guesses]))
        bundle = Bundle(
            train,
            samples.get("val"),
            samples.get("test"),
            head,
            classes,
            ClassGroups.from_counts(counts, Thresholds()),
            descriptions=_describe_classes(backbone, texts),
            storage=backbone.storage,
        )
        bundle_folder.complete_bundle(folder, bundle)
        (folder / UNFINISHED_EXTRACTION).unlink()
    for warning in of_kind(backbone.reader.notes, "warning"):
        log.warning(warning)
    return classes


def _fill(
    file: FeatureFile, backbone: Backbone, batches_from: Callable[[int], Iterator[list[Any]]]
) -> Iterator[int]:
    """Compute the features that the file lacks, and yield its number of rows as it grows."""
    if file.rows:
        # The rows so far may come from another device, or from other versions of the libraries.
        again = backbone.compute_features(next(batches_from(file.last_batch_start)))
        if not file.ends_with(again):
            log.warning(
                f"The features in {file.path} differ from those computed here, so it starts anew."
            )
            file.rows = 0
    yield file.rows
    for batch in batches_from(file.rows):
        file.append(backbone.compute_features(batch))
        yield file.rows


def _open_features(folder: Path, split: str) -> Features:
    path = bundle_folder.features_path(folder, split)
    return Features([Shard(np.load(path, mmap_mode="r"), str(path))])


def _label(features: Features, labels: Tensor | LabelSets) -> Samples:
    if isinstance(labels, LabelSets):
        return Samples.multilabel(features, labels)
    return Samples(features, labels)


def require_new(folder: Path) -> None:
    """Refuse a folder that holds anything but an unfinished extraction."""
    if not (folder / UNFINISHED_EXTRACTION).exists() and any(folder.glob("[!.]*")):
        raise InputError(f"{folder} exists and is left as it is. Choose a new folder with --out.")


def _read_descriptions(descriptions: str | None, classes: Classes) -> dict[int, str]:
    if descriptions is not None and descriptions != "names":
        return read_description_file(Path(descriptions).expanduser(), classes)
    texts, notes = description_texts(descriptions, classes)
    for note in notes:
        log.warning(note)
    return texts


def _describe_classes(backbone: Backbone, texts: dict[int, str]) -> Samples | None:
    """Run each class's description through the backbone, as one sample of that class."""
    if not texts:
        return None
    features = backbone.compute_features([*map(backbone.prepare, texts.values())])
    return Samples(Features([Shard(features.numpy(), "descriptions")]), torch.tensor([*texts]))


@contextmanager
def _decoding_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """Start threads in which Pillow's warnings, such as on odd EXIF data, are not shown."""
    with ExitStack() as filters:

        def quieten() -> None:
            filters.enter_context(ignoring_warnings(module=r"PIL\."))

        with ThreadPoolExecutor(count, initializer=quieten) as pool:
            yield pool


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Turn off TF32, in which CUDA convolutions round their inputs to ten bits by default."""
    switches: list[Any] = [torch.backends.cudnn, torch.backends.cuda.matmul]
    before = [switch.allow_tf32 for switch in switches]
    try:
        for switch in switches:
            switch.allow_tf32 = False
        yield
    finally:
        for switch, was_allowed in zip(switches, before, strict=True):
            switch.allow_tf32 = was_allowed


def _discard_stale_features(folder: Path, network: str, splits: dict[str, RawSplit]) -> None:
    """Keep an earlier attempt's features only if the network and the samples are the same."""
    samples = {name: _digest_samples(split) for name, split in splits.items()}
    record = folder / UNFINISHED_EXTRACTION
    earlier = read_versioned_json(record, _PROGRESS_FORMAT) if record.exists() else {}
    kept = earlier.get("images", {}) if earlier.get("network") == network else {}
    for name in SPLITS:
        if name not in samples or kept.get(name) != samples[name]:
            bundle_folder.features_path(folder, name).unlink(missing_ok=True)
    write_json(record, {"format": _PROGRESS_FORMAT, "network": network, "images": samples})


def _digest_samples(split: RawSplit) -> str:
    if isinstance(split.samples, np.ndarray):
        return digest_of(torch.from_numpy(np.array(split.samples)))
    return digest_of(
        *(each.absolute() if isinstance(each, Path) else each for each in split.samples)
    )


def _prepare_batches(
    backbone: Backbone, split: RawSplit, pool: ThreadPoolExecutor, size: int, start: int
) -> Iterator[list[Any]]:
    """Yield the batches from a row on. The next is prepared while the network works on one."""

    def begin(first: int) -> Iterator[Any]:
        rows = range(first, min(first + size, len(split)))
        return pool.map(lambda row: backbone.prepare(split.load(row)), rows)

    pending = begin(start)
    for first in range(start, len(split), size):
        batch, pending = list(pending), begin(first + size)
        yield batch
