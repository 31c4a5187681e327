"""Running a network over images into a bundle folder, in a way that can be resumed."""

import io
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.backbones.image_sets import ImageSet, ImageSource
from alphanet_pl.backbones.networks import Model
from alphanet_pl.backbones.preprocessing import quiet_decoders
from alphanet_pl.bundle.bundle import PARTS
from alphanet_pl.bundle.classes import Classes, normalised
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.bundle.thresholds import Thresholds
from alphanet_pl.formats.text import read_versioned_json
from alphanet_pl.inputs import bundle_folder
from alphanet_pl.inputs.files import UNFINISHED_EXTRACTION
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.writing import folder_lock, write_json

# Devices differ by about 1e-5 of the largest value in single precision, and TF32 by about 1e-3.
_TOLERANCE = 3e-4


@contextmanager
def single_precision() -> Iterator[None]:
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


def agree(found: Tensor, expected: Tensor) -> bool:
    if found.shape != expected.shape:
        return False
    return bool((found - expected).abs().max() <= _TOLERANCE * expected.abs().max())


def features_of(model: Model, images: Tensor) -> Tensor:
    with torch.inference_mode():
        features: Tensor = model.features(images).float().cpu()
    if features.shape[1:] != (model.head.width,):
        raise InputError(
            f"The network gives features of shape {tuple(features.shape[1:])}, but the head has "
            f"width {model.head.width}. Check --model. {model.guess}".strip()
        )
    if not features.isfinite().all():
        raise InputError(
            "The network gives features that are not finite. Check --model and --statistics, and "
            "use a checkpoint from before training diverged."
        )
    return features


def check_against_whole_network(model: Model, images: Tensor, features: Tensor) -> None:
    whole = model.whole_output(images)
    if whole is not None and not agree(model.head.scores(features), whole.float().cpu()):
        raise InputError(
            f"On the first batch, the features times the head {model.slot} are not the whole "
            "network's output, so a correction of that layer would not be the network's. Give the "
            "model itself to alphanet_pl.correct_model, or save its features yourself."
        )


log = logging.getLogger(__name__)


def classes_of(model: Model, source: ImageSource, order: str | None) -> Classes:
    """`order` sorts folders as "text" or in "natural" order, if the user chose."""
    count, origin = model.head.classes, source.parts["train"].source
    labels = source.classes
    if labels is None and source.folders is not None:
        labels = _ordered(source.folders, model.class_names, order)
    for what, found in (("classes", labels), ("class names", source.names)):
        if found is not None and len(found) != count:
            raise InputError(
                f"{origin} comes with {len(found)} {what}, but the checkpoint's head has {count}. "
                "Use the images that the network was trained on; where a class has none, list "
                f"every row's class with --classes FILE. {model.guess}".strip()
            )
    classes = Classes.of(labels or range(count), origin)
    names = source.names or (None if labels else model.class_names)
    return replace(classes, names=names) if names else classes


def _ordered(
    folders: Sequence[str], stored: Sequence[str] | None, order: str | None
) -> Sequence[str]:
    natural = sorted(folders, key=_natural_key)
    if order is not None:
        return natural if order == "natural" else folders
    if stored and {*map(normalised, folders)} <= {*map(normalised, stored)}:
        if list(stored) != list(folders):
            log.warning("The classes are in the order that the checkpoint lists, and not sorted.")
        return stored
    for row, (first, second) in enumerate(zip(folders, natural, strict=True)):
        if first != second:
            log.warning(
                f"The class folders were sorted as text, as torchvision's ImageFolder does: row "
                f"{row} is {first}. timm's reader sorts in natural order, which makes it {second}. "
                "If the network was trained so, use --class-order natural, or --classes FILE."
            )
            break
    return folders


def _natural_key(name: str) -> list[str | int]:
    pieces = re.split(r"(\d+)", name.lower())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


Progress = Callable[[int, int], None]
_PROGRESS_FORMAT = 1


def extract_bundle(
    model: Model,
    source: ImageSource,
    folder: Path,
    *,
    device: torch.device,
    batch_size: int = 64,
    workers: int = 4,
    class_order: str | None = None,
    on_progress: Progress = lambda done, total: None,
) -> None:
    classes = classes_of(model, source, class_order)
    try:
        labels = {
            part: classes.encode(images.labels, images.source, "--classes FILE")
            for part, images in source.parts.items()
        }
    except InputError as error:
        raise InputError(f"{error} {model.guess}".strip()) from error
    counts = labels["train"].bincount(minlength=len(classes))
    if absent := int((counts == 0).sum()):
        log.warning(
            f"{absent} of the head's {len(classes)} classes have no training images. "
            f"{model.guess}".strip()
        )
    require_new(folder)
    with (
        folder_lock(folder),
        quiet_decoders(),
        single_precision(),
        ThreadPoolExecutor(workers) as pool,
    ):
        _claim(folder, model, source, batch_size)
        model.features.to(device)
        total, done = sum(map(len, source.parts.values())), 0
        for part, images in source.parts.items():
            path = bundle_folder.features_path(folder, part)
            for rows in _append_features(path, model, images, pool, device, batch_size):
                on_progress(done + rows, total)
            done += len(images)
        splits = Splits.from_counts(counts, Thresholds())
        bundle_folder.finish_bundle(folder, labels, model.head, classes, splits)
        (folder / UNFINISHED_EXTRACTION).unlink()


def require_new(folder: Path) -> None:
    if not (folder / UNFINISHED_EXTRACTION).exists() and any(folder.glob("[!.]*")):
        raise InputError(f"{folder} exists and is left as it is. Choose a new folder with --out.")


def _claim(folder: Path, model: Model, source: ImageSource, batch_size: int) -> None:
    """Keep features from an earlier start only if the same network made them of the same images."""
    network = digest_of(*model.features.state_dict().values(), model.preprocessing, batch_size)
    images = {
        part: digest_of(torch.from_numpy(np.array(each.images)))
        if isinstance(each.images, np.ndarray)
        else digest_of(*(path.absolute() for path in each.images))
        for part, each in source.parts.items()
    }
    record = folder / UNFINISHED_EXTRACTION
    earlier = read_versioned_json(record, _PROGRESS_FORMAT) if record.exists() else {}
    for part in PARTS:
        if earlier.get("network") != network or earlier.get("images", {}).get(part) != images.get(
            part
        ):
            bundle_folder.features_path(folder, part).unlink(missing_ok=True)
    write_json(record, {"format": _PROGRESS_FORMAT, "network": network, "images": images})


def _append_features(
    path: Path,
    model: Model,
    images: ImageSet,
    pool: ThreadPoolExecutor,
    device: torch.device,
    batch_size: int,
) -> Iterator[int]:
    """Go on from the last whole batch in the file. Yields the number of rows that it holds."""
    header = io.BytesIO()
    bundle_folder.write_features_header(header, (len(images), model.head.width), np.float32)
    row_bytes = 4 * model.head.width
    held = max(0, path.stat().st_size - header.tell()) // row_bytes if path.exists() else 0
    start = held if held == len(images) else held - held % batch_size
    if start:
        # The rows so far may come from another device, or from other versions of the libraries.
        first = (start - 1) // batch_size * batch_size
        decoded = pool.map(lambda row: model.preprocessing(images.image(row)), range(first, start))
        again = features_of(model, torch.stack(list(decoded)).to(device))
        offset = header.tell() + first * row_bytes
        kept = torch.from_numpy(np.fromfile(path, np.float32, again.numel(), offset=offset))
        if not agree(kept, again.flatten()):
            log.warning(
                f"The features in {path} differ from those computed here, so it starts anew."
            )
            start = 0
    yield start
    try:
        with path.open("r+b" if start else "wb") as file:
            file.write(header.getvalue())
            file.seek(header.tell() + start * row_bytes)
            for stop, batch in _batches(model, images, pool, start, batch_size):
                features = features_of(model, batch.to(device))
                if stop == start + len(batch):
                    check_against_whole_network(model, batch.to(device), features)
                file.write(features.contiguous().numpy().data)
                file.flush()
                yield stop
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def _batches(
    model: Model, images: ImageSet, pool: ThreadPoolExecutor, start: int, size: int
) -> Iterator[tuple[int, Tensor]]:
    """The next batch is decoded while the network works on this one."""

    def begin(first: int) -> Iterator[Tensor]:
        rows = range(first, min(first + size, len(images)))
        return pool.map(lambda row: model.preprocessing(images.image(row)), rows)

    pending = begin(start)
    for first in range(start, len(images), size):
        batch, pending = torch.stack(list(pending)), begin(first + size)
        yield first + len(batch), batch
