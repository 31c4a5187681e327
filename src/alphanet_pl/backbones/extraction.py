"""Running a network over images into a bundle folder, in a way that can be resumed."""

import io
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.backbones import checks
from alphanet_pl.backbones.class_order import classes_of
from alphanet_pl.backbones.image_sets import ImageSet, ImageSource
from alphanet_pl.backbones.models import Model
from alphanet_pl.backbones.preprocessing import quiet_decoders
from alphanet_pl.bundle.bundle import PARTS
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.bundle.thresholds import Thresholds
from alphanet_pl.files import bundle_folder
from alphanet_pl.files.formats.text import read_versioned_json
from alphanet_pl.files.locations import UNFINISHED_EXTRACTION
from alphanet_pl.system.atomic import write_json
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.locks import folder_lock

log = logging.getLogger(__name__)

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
        checks.single_precision(),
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
        again = checks.features_of(model, torch.stack(list(decoded)).to(device))
        offset = header.tell() + first * row_bytes
        kept = torch.from_numpy(np.fromfile(path, np.float32, again.numel(), offset=offset))
        if not checks.agree(kept, again.flatten()):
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
                features = checks.features_of(model, batch.to(device))
                if stop == start + len(batch):
                    checks.check_against_whole_network(model, batch.to(device), features)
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
