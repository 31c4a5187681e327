"""Running a backbone over a data set into a bundle folder, in a way that can be resumed."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.adapters.backbones.datasets import RawDataset, RawPart
from alphanet_pl.adapters.backbones.labelling import match_classes
from alphanet_pl.adapters.files import bundle_folder
from alphanet_pl.adapters.files.loading import UNFINISHED_EXTRACTION
from alphanet_pl.adapters.labels.descriptions import description_texts, read_description_file
from alphanet_pl.adapters.models.features import FeatureFile, extract_features
from alphanet_pl.core.bundle import SPLITS
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.core.storage import HeadStorage
from alphanet_pl.core.thresholds import Thresholds
from alphanet_pl.formats.text import read_versioned_json
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, explained_by
from alphanet_pl.system.global_state import ignoring_warnings
from alphanet_pl.system.writing import folder_lock, write_json

log = logging.getLogger(__name__)

_PROGRESS_FORMAT = 1


class Backbone(Protocol):
    """A trained classifier, seen as its head and the network that gives the head's input."""

    @property
    def head(self) -> Head:
        """The last linear layer."""

    @property
    def storage(self) -> HeadStorage:
        """That layer's precision, and whether it has a bias."""

    @property
    def class_names(self) -> Sequence[str] | None:
        """The name of each of the head's rows, if the model records them."""

    @property
    def guesses(self) -> Sequence[str]:
        """What was guessed in reading the model, to explain errors that may follow from it."""

    @property
    def identity(self) -> Sequence[object]:
        """All that the features depend on: the weights and the preprocessing."""

    def prepare(self, sample: Any) -> Any:
        """Do the work that one image or text needs alone. Several threads call this at once."""

    def compute_features(self, prepared: list[Any]) -> Float[Tensor, "samples width"]:
        """Run the network, and check that features × head give its scores."""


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
    with explained_by([*backbone.guesses, *dataset.guesses]):
        classes, parts, labels = match_classes(dataset, backbone.head, backbone.class_names)
    counts = labels["train"].bincount(minlength=len(classes))
    if absent := int((counts == 0).sum()):
        problem = f"{absent} of the head's {len(classes)} classes have no training samples."
        log.warning(" ".join([problem, *backbone.guesses]))
    texts = _read_descriptions(descriptions, classes)
    require_new(folder)
    with (
        folder_lock(folder),
        _without_tf32(),
        _decoding_threads(workers) as pool,
    ):
        _discard_stale_features(folder, digest_of(*backbone.identity, batch_size), parts)
        total, done = sum(map(len, parts.values())), 0
        for name, part in parts.items():
            shape = len(part), backbone.head.width
            extract_features(
                partial(_prepare_batches, backbone, part, pool, batch_size),
                backbone.compute_features,
                FeatureFile(bundle_folder.features_path(folder, name), shape, batch_size),
                lambda rows, done=done: on_progress(done + rows, total),  # type: ignore[misc]
            )
            done += len(part)
        splits = ClassGroups.from_counts(counts, Thresholds())
        described = _describe_classes(backbone, texts)
        bundle_folder.finish_bundle(
            folder,
            labels,
            backbone.head,
            classes,
            splits,
            descriptions=described,
            storage=backbone.storage,
        )
        (folder / UNFINISHED_EXTRACTION).unlink()
    return classes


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
    """By default, CUDA convolutions round their inputs to TF32's ten bits."""
    switches: list[Any] = [torch.backends.cudnn, torch.backends.cuda.matmul]
    before = [switch.allow_tf32 for switch in switches]
    try:
        for switch in switches:
            switch.allow_tf32 = False
        yield
    finally:
        for switch, was_allowed in zip(switches, before, strict=True):
            switch.allow_tf32 = was_allowed


def _discard_stale_features(folder: Path, network: str, parts: dict[str, RawPart]) -> None:
    """Keep an earlier start's features only if the same network made them of the same samples."""
    samples = {name: _digest_samples(part) for name, part in parts.items()}
    record = folder / UNFINISHED_EXTRACTION
    earlier = read_versioned_json(record, _PROGRESS_FORMAT) if record.exists() else {}
    kept = earlier.get("images", {}) if earlier.get("network") == network else {}
    for name in SPLITS:
        if name not in samples or kept.get(name) != samples[name]:
            bundle_folder.features_path(folder, name).unlink(missing_ok=True)
    write_json(record, {"format": _PROGRESS_FORMAT, "network": network, "images": samples})


def _digest_samples(part: RawPart) -> str:
    if isinstance(part.samples, np.ndarray):
        return digest_of(torch.from_numpy(np.array(part.samples)))
    return digest_of(
        *(each.absolute() if isinstance(each, Path) else each for each in part.samples)
    )


def _prepare_batches(
    backbone: Backbone, part: RawPart, pool: ThreadPoolExecutor, size: int, start: int
) -> Iterator[list[Any]]:
    """Yield the batches from a row on. The next is prepared while the network works on one."""

    def begin(first: int) -> Iterator[Any]:
        rows = range(first, min(first + size, len(part)))
        return pool.map(lambda row: backbone.prepare(part.load(row)), rows)

    pending = begin(start)
    for first in range(start, len(part), size):
        batch, pending = list(pending), begin(first + size)
        yield batch
