"""`extract`, and the pass over a live model that it shares with `correct_model`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field
from torch import nn

from alphanet_pl.adapters.files.bundle_folder import write_bundle
from alphanet_pl.adapters.given import Given, GivenHead, stated_classes
from alphanet_pl.adapters.labels.class_order import ClassOrder, resolve_classes
from alphanet_pl.adapters.labels.descriptions import description_texts, suggest_descriptions
from alphanet_pl.adapters.labels.reading import LabelledShard, read_groups, read_labels
from alphanet_pl.adapters.models.calls import Unpack
from alphanet_pl.adapters.models.libraries import ModelAndData, open_model
from alphanet_pl.adapters.models.loaders import open_parts
from alphanet_pl.adapters.models.model_reader import ModelReader, PartFeatures
from alphanet_pl.adapters.models.saving import plan_storage
from alphanet_pl.adapters.objects.extracted import Pair, extracted_head, extracted_part
from alphanet_pl.api.calling import Labels, Request, as_library
from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.samples import Shard
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, explained_by, of_kind
from alphanet_pl.system.global_state import seeded
from alphanet_pl.system.settings import Settings
from alphanet_pl.system.warning import warn_caller

Descriptions = Literal["names"] | Mapping[Any, str]


class Extraction(NamedTuple):
    """What `extract` returns: the first four arguments of `correct`."""

    head: nn.Linear
    train: Pair
    val: Pair | None
    test: Pair | None


def extract(
    model: Any,
    train: Any = None,
    val: Any = None,
    test: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    processor: Any = None,
    descriptions: Descriptions | None = None,
    head: str | None = None,
    unpack: Unpack | None = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    loader_batch_size: int = 64,
    memory_gb: float = 2.0,
    progress: bool = True,
    classes: Labels | None = None,
    groups: Any = None,
    seed: int = 0,
) -> Extraction:
    """Run a model once over its data, and return its head and the features that the head sees.

    Any number of corrections can then be tried without the model. It is neither copied nor
    changed. The arguments are those of `correct_model`, and:

    Args:
        out: a new folder to write a bundle to, for the command line and its sweeps.

    Returns:
        `(head, train, val, test)`, for `correct`, `compare` and `CachedFeatures`. The head is a new
        `nn.Linear` that also carries the classes' names and descriptions. A part is a pair of
        arrays, `(features, labels)`, or None. Its labels are the head's own, whatever numbers the
        data used. Its rows are in the data's order, less any that are unlabelled or left out.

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
            {
                "loader_batch_size": loader_batch_size,
                "memory_gb": memory_gb,
                "progress": progress,
                "seed": request.choices.seed,
                "processor": processor,
                "collate_fn": collate_fn,
                "unpack": unpack,
                "head": head,
                "classes": classes,
                "groups": groups,
                "descriptions": descriptions,
            }
        )
        live = read_model(model, (train, val, test), options)
        bundle = live.bundle(request)
        if folder:
            write_bundle(bundle, folder)
        warnings = of_kind(bundle.notes, "warning")
        warn_caller(*warnings)
        parts = [bundle.train, bundle.val, bundle.test]
        pairs: list[Any] = [part and extracted_part(part, bundle.classes) for part in parts]
        hints = [f"{hint} It is an argument of extract." for hint in live.hints]
        notes = [*live.given.notes, *warnings, *hints]
        return Extraction(extracted_head(bundle, notes), *pairs)


class ReadingOptions(Settings):
    """The arguments of `extract` and `correct_model` that say how a model and its data are read."""

    loader_batch_size: int = Field(ge=1)
    memory_gb: float = Field(ge=0)
    progress: bool
    seed: int
    processor: Any
    collate_fn: Any
    unpack: Any
    head: Any
    classes: Any
    groups: Any
    descriptions: Any


@dataclass(frozen=True)
class LiveModel:
    """A model after its pass over the data, and what that gave.

    `hints` are notes on arguments that the user might try.
    """

    opened: ModelAndData
    reader: ModelReader
    given: Given
    hints: list[str]

    def bundle(self, request: Request, few: Labels | None = None) -> Bundle:
        """Assemble it, with what the model's layer can hold of a new head."""
        bundle = request.bundle(replace(self.given, few=few))
        storage, notes = plan_storage(self.reader.model, self.reader.found, bundle.train.features)
        return replace(bundle, storage=storage).with_notes(*notes)


def read_model(
    model: Any,
    parts: tuple[Any, Any, Any],
    options: ReadingOptions,
    *,
    copy: bool = False,
    will_correct: bool = False,
) -> LiveModel:
    """The adapter for live models: run one over its parts, and over the classes' descriptions."""
    classes = stated_classes(options.classes)
    with seeded(options.seed):
        opened = open_model(model, parts, in_place=not copy)
        reader = ModelReader(
            opened.network,
            copy=copy,
            head=options.head,
            unpack=options.unpack,
            processor=opened.processor if options.processor is None else options.processor,
            collate_fn=options.collate_fn or opened.collate_fn,
            batch_size=options.loader_batch_size,
            memory_bytes=int(options.memory_gb * 2**30),
            seed=options.seed,
            progress=options.progress,
            will_correct=will_correct,
            keeps_columns=opened.keeps_columns,
            datamodule=opened.datamodule,
        )
        sources = open_parts(opened.parts, reader.collator)
    read = {}
    # The small parts come first, so that a fault in one shows early.
    for part in reversed(sources):
        _require_describable(options.descriptions, reader)
        read[part] = reader.read(sources[part], part)
    _require_describable(options.descriptions, reader)
    guesses = of_kind(reader.notes, "guess")
    with explained_by(guesses):
        given = Given(
            {part: [_shard(read[part], part)] for part in sources},
            GivenHead(reader.head, "the head", opened.labels, opened.names or reader.class_names),
            classes,
            groups=_position_groups(options.groups, read)
            if reader.is_per_position
            else options.groups,
            is_per_position=reader.is_per_position,
            notes=[*opened.notes, *reader.notes],
            guesses=guesses,
        )
        order = resolve_classes(given)
    if reader.is_per_position:
        return LiveModel(opened, reader, replace(given, counts=_true_counts(order, read)), [])
    texts, notes = description_texts(options.descriptions, order.classes)
    if texts:
        vectors = reader.features_of([*texts.values()], "descriptions")
        labels = (order.classes.labels[row] for row in texts)
        features = dict(zip(labels, vectors, strict=True))
        given = replace(given, description_features=features, description_source="descriptions")
    could_describe = options.descriptions is None and reader.is_text_model
    hints = [*suggest_descriptions(order.classes)] if could_describe else []
    return LiveModel(opened, reader, replace(given, notes=[*given.notes, *notes]), [*hints])


def _require_describable(descriptions: Any, reader: ModelReader) -> None:
    if descriptions is None:
        return
    if not hasattr(descriptions, "items"):
        description_texts(descriptions, Classes([], []))
    if reader.is_per_position:
        raise InputError("descriptions need a model that gives a text one label. Leave them out.")
    if not reader.collator.reads_text:
        raise InputError(
            "descriptions are texts, and go through the model. Pass its tokenizer as processor=. "
            "For an image model, give `correct` a text encoder's description_features."
        )


def _shard(read: PartFeatures, part: str) -> LabelledShard:
    return LabelledShard(Shard(read.features, part), read_labels(read.labels, part, read.names))


def _position_groups(groups: Any, read: Mapping[str, PartFeatures]) -> dict[str, Array]:
    """Each position's group: its sentence or image with any copies, or what the user says."""
    if groups is not None and not isinstance(groups, Mapping):
        groups = {"val" if "val" in read else next(iter(read)): groups}
    stated = {part: read_groups(ids, "groups") for part, ids in (groups or {}).items()}
    ids = {part: each.input_hashes for part, each in read.items()}
    for part, own in stated.items():
        if len(own) != len(ids.get(part, ())):
            raise InputError(f"groups needs one id for each sentence or image of {part!r}.")
        ids[part] = np.searchsorted(np.unique(np.concatenate([*stated.values()])), own)
    return {part: ids[part][each.groups] for part, each in read.items()}


def _true_counts(order: ClassOrder, read: Mapping[str, PartFeatures]) -> Array:
    """The number of training positions of each row of the head, kept or not."""
    labels, counts = order.parts["train"][0].labels, np.zeros(len(order.classes), np.int64)
    for label, count in zip(
        labels.distinct, np.bincount(labels.codes, read["train"].weights), strict=False
    ):
        if label is not None and (row := order.classes.row_of(label)) is not None:
            counts[row] += round(count)
    return counts
