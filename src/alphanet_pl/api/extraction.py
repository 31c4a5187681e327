"""`extract`, and the pass over a live model that it shares with `correct_model`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field
from torch import nn

from alphanet_pl.api.calling import Labels, Request, as_library
from alphanet_pl.bundle.samples import Shard
from alphanet_pl.heads.models.calls import Unpack
from alphanet_pl.heads.models.extraction import ModelReader, PartFeatures
from alphanet_pl.heads.models.libraries import ModelAndData, open_model
from alphanet_pl.heads.models.loaders import open_parts
from alphanet_pl.inputs.bundle_folder import write_bundle
from alphanet_pl.inputs.extracted import ExtractedPart, extracted_head, extracted_part
from alphanet_pl.inputs.given import Given, GivenHead, stated_classes
from alphanet_pl.inputs.labels import LabelledShard, read_labels
from alphanet_pl.system.errors import InputError, explained_by, of_kind
from alphanet_pl.system.global_state import seeded
from alphanet_pl.system.settings import Settings
from alphanet_pl.system.warning import warn_caller


class Extraction(NamedTuple):
    """What `extract` returns: the first four arguments of `correct`."""

    head: nn.Linear
    train: ExtractedPart
    val: ExtractedPart | None
    test: ExtractedPart | None


def extract(
    model: Any,
    train: Any = None,
    val: Any = None,
    test: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    processor: Any = None,
    head: str | None = None,
    unpack: Unpack | None = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    loader_batch_size: int = 64,
    memory_gb: float = 2.0,
    progress: bool = True,
    classes: Labels | None = None,
    seed: int = 0,
) -> Extraction:
    """Run a model once over its data, and return its head and the features that the head sees.

    Any number of corrections can then be tried without the model. It is neither copied nor
    changed. The arguments are those of `correct_model`, and:

    Args:
        out: a new folder to write a bundle to, for the command line and its sweeps.

    Returns:
        `(head, train, val, test)`, for `correct`, `compare` and `CachedFeatures`. The head is a new
        `nn.Linear` that also carries the classes' names. A part is a pair of arrays, `(features,
        labels)`, or None. Its labels are numbered as the head's rows, and its rows are in the
        data's order, without any that are unlabelled or must be left out.

    Raises:
        InputError: with what is wrong and how to mend it.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> import alphanet_pl
        >>> labels = torch.tensor([0] * 40 + [1] * 4)
        >>> inputs = labels[:, None] + torch.linspace(0, 1, 44 * 5).reshape(44, 5)
        >>> model = nn.Sequential(nn.Linear(5, 3), nn.Tanh(), nn.Linear(3, 2))
        >>> head, train, val, test = alphanet_pl.extract(model, (inputs, labels))
        >>> train[0].shape
        (44, 3)
        >>> alphanet_pl.correct(head, train, method="ncm").classes
        [0, 1]
    """
    with as_library():
        request = Request.parse("stack", {}, "cpu", seed=seed)
        folder = None if out is None else Path(out).expanduser()
        if folder and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} exists and is left as it is. Choose a new folder as out=.")
        options = ReadingOptions.parse(
            {"loader_batch_size": loader_batch_size, "memory_gb": memory_gb, "progress": progress}
        )
        stated = {"processor": processor, "collate_fn": collate_fn, "head": head, "unpack": unpack}
        live = read_model(model, (train, val, test), options, request.choices.seed, classes, stated)
        bundle = request.bundle(live.given)
        if folder:
            write_bundle(bundle, folder)
        warnings = of_kind(bundle.notes, "warning")
        warn_caller(*warnings)
        parts = [bundle.train, bundle.val, bundle.test]
        pairs: list[Any] = [part and extracted_part(part, bundle.classes) for part in parts]
        return Extraction(extracted_head(bundle, [*live.given.notes, *warnings]), *pairs)


class ReadingOptions(Settings):
    """The arguments that say how a live model is run."""

    loader_batch_size: int = Field(ge=1)
    memory_gb: float = Field(ge=0)
    progress: bool


@dataclass(frozen=True)
class LiveModel:
    """A model after its pass over the data, and what that gave."""

    opened: ModelAndData
    reader: ModelReader
    given: Given


def read_model(
    model: Any,
    parts: tuple[Any, Any, Any],
    options: ReadingOptions,
    seed: int,
    classes: Labels | None,
    stated: Mapping[str, Any],
    *,
    copy: bool = False,
    will_correct: bool = False,
) -> LiveModel:
    """The adapter for live models. `stated` has the user's arguments for `ModelReader`, or None."""
    listed = stated_classes(classes)
    with seeded(seed):
        opened = open_model(model, parts, in_place=not copy)
        held = {"processor": opened.processor, "collate_fn": opened.collate_fn}
        reader = ModelReader(
            opened.network,
            copy=copy,
            batch_size=options.loader_batch_size,
            memory_bytes=int(options.memory_gb * 2**30),
            seed=seed,
            progress=options.progress,
            will_correct=will_correct,
            keeps_columns=opened.keeps_columns,
            datamodule=opened.datamodule,
            **held | {name: value for name, value in stated.items() if value is not None},
        )
        sources = open_parts(opened.parts, reader.collator)
    # The small parts come first, so that a fault in one shows early.
    read = {part: reader.read(sources[part], part) for part in reversed(sources)}
    guesses = of_kind(reader.notes, "guess")
    with explained_by(guesses):
        shards = {part: [_shard(read[part], part)] for part in sources}
    names = opened.names or reader.class_names
    given = Given(
        shards,
        GivenHead(reader.head, "the head", opened.labels, names),
        listed,
        counts=read["train"].counts,
        notes=[*opened.notes, *reader.notes],
        guesses=guesses,
    )
    return LiveModel(opened, reader, given)


def _shard(read: PartFeatures, part: str) -> LabelledShard:
    labels = read_labels(read.labels, part, read.names)
    shard = LabelledShard(Shard(read.features, part), labels)
    if read.groups is None:
        return shard
    # The first sentence of one part is not the first of another.
    return replace(shard, groups=3 * read.groups + ("train", "val", "test").index(part))
