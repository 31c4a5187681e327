"""`extract`, and the pass over a live model that it shares with `correct_model`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field
from torch import nn

from alphanet_pl.adapters.counts import read_counts
from alphanet_pl.adapters.files.bundle_folder import write_bundle
from alphanet_pl.adapters.given import Given, GivenHead, stated_classes
from alphanet_pl.adapters.labels.descriptions import (
    description_texts,
    read_description_features,
    suggest_descriptions,
)
from alphanet_pl.adapters.labels.groups import read_groups
from alphanet_pl.adapters.labels.reading import LabelledShard, read_labels
from alphanet_pl.adapters.models.calls import Unpack
from alphanet_pl.adapters.models.features import SplitFeatures
from alphanet_pl.adapters.models.libraries import ModelAndData, open_model
from alphanet_pl.adapters.models.loaders import open_splits
from alphanet_pl.adapters.models.model_reader import ModelReader
from alphanet_pl.adapters.models.saving import plan_storage, resizing_notes, task_notes
from alphanet_pl.adapters.objects.extracted import Pair, as_extracted
from alphanet_pl.api.calling import Labels, Request, TaskName, as_library
from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.samples import Samples, Shard
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, explained_by, of_kind
from alphanet_pl.system.global_state import seeded
from alphanet_pl.system.settings import Settings
from alphanet_pl.system.warning import warn_caller

Descriptions = Literal["names"] | Mapping[Any, str]


class Extraction(NamedTuple):
    """What `extract` returns: the first four arguments of `correct`."""

    head: nn.Linear
    train: Pair | None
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
    new_classes: Literal["add"] | None = None,
    task: TaskName | None = None,
    classes: Labels | None = None,
    groups: Any = None,
    seed: int = 0,
) -> Extraction:
    """Run a model once over its data, and return its head and the features that the head sees.

    Any number of corrections can then be tried without the model. It is neither copied nor
    changed. The arguments are those of `correct_model`, and:

    Args:
        out: a new folder to write a bundle to, for the command line and its sweeps.
        new_classes: "add" keeps the rows whose label the head lacks. Pass it to `correct` too.

    Returns:
        `(head, train, val, test)`, for `correct`, `compare` and `CachedFeatures`. The head is a new
        `nn.Linear` that also carries the classes' names and descriptions. A split is a pair of
        arrays, `(features, labels)`, or None. Its labels are the head's own, whatever numbers the
        data used; for a multilabel task they are a sparse 0/1 matrix. Its rows are in the data's
        order, without any that are unlabelled or left out.

    Raises:
        InputError: with what is wrong and how to fix it.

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
    arguments = locals()
    with as_library():
        request = Request.parse("stack", {}, "cpu", seed=seed, new_classes=new_classes, task=task)
        folder = None if out is None else Path(out).expanduser()
        if folder and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} exists and is left as it is. Choose a new folder as out=.")
        live = read_model(model, (train, val, test), ReadingOptions.among(arguments), request)
        if folder:
            write_bundle(live.bundle, folder)
        warnings = of_kind(live.bundle.notes, "warning")
        warn_caller(*warnings)
        hints = [f"{hint} It is an argument of extract." for hint in live.hints]
        data_notes = [*live.reader.data_notes, *(w for w in warnings if w not in live.notes)]
        head_notes = [note for note in live.notes if note not in data_notes]
        return Extraction(*as_extracted(live.given, live.bundle, [*head_notes, *hints], data_notes))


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
    few: Any = None
    counts: Any = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick these options from a function's arguments, and check them."""
        return cls.parse({key: arguments[key] for key in cls.model_fields if key in arguments})


@dataclass(frozen=True)
class LiveModel:
    """A model that has been run over its data.

    Attributes:
        notes: how the model and its data were read. The bundle has these too.
        hints: notes on arguments that the user might try.
    """

    opened: ModelAndData
    reader: ModelReader
    given: Given
    bundle: Bundle
    notes: list[str]
    hints: list[str]


def read_model(
    model: Any,
    splits: tuple[Any, Any, Any],
    options: ReadingOptions,
    request: Request,
    *,
    copy: bool = False,
    will_correct: bool = False,
) -> LiveModel:
    """Run a model over its splits and its classes' descriptions, and assemble a bundle."""
    # A mistake in these should show before the model runs.
    classes, _ = stated_classes(options.classes), read_counts(options.counts, None)
    with seeded(options.seed):
        opened = open_model(model, splits, in_place=not copy)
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
            label_name=None if options.unpack else opened.label_name(),
            pipeline=opened.pipeline,
            adds_classes=request.data.new_classes is not None,
            is_multilabel=request.data.task == MULTILABEL.name,
        )
        trainer = None if options.collate_fn else opened.trainer
        sources = open_splits(opened.splits, reader.collator, trainer)
    read = {}
    # The small splits come first, so that a fault in one shows early.
    for split in reversed(sources):
        _require_describable(options.descriptions, reader)
        read[split] = reader.read(sources[split], split)
        request = _with_models_task(request, reader, read[split])
    _require_describable(options.descriptions, reader)
    notes, guesses = [*opened.notes, *reader.notes], of_kind(reader.notes, "guess")
    with explained_by(guesses):
        given = Given(
            {split: [_shard(read[split], split)] for split in sources},
            GivenHead(reader.head, "the head", opened.labels, opened.names or reader.class_names),
            classes,
            few=options.few,
            counts=read_counts(options.counts, reader.head.classes),
            groups=_position_groups(options.groups, read)
            if reader.is_per_position
            else options.groups,
            is_per_position=reader.is_per_position,
            notes=notes,
            guesses=guesses,
        )
    bundle = request.bundle(given)
    bundle = bundle.with_notes(
        *task_notes(reader.model, reader.found, reader.activation, bundle.task)
    )
    descriptions, description_notes = _describe_classes(options.descriptions, bundle, reader)
    features = next(filter(len, bundle.parts.values())).features
    storage, storage_notes = plan_storage(reader.model, reader.found, features)
    if will_correct and bundle.changes is not None:
        bundle = bundle.with_notes(*resizing_notes(reader.model, reader.found, len(bundle.classes)))
    bundle = replace(bundle, descriptions=descriptions, storage=storage)
    bundle = bundle.with_notes(*description_notes, *storage_notes)
    could_describe = reader.is_text_model and not reader.is_per_position
    hints = (
        suggest_descriptions(bundle.classes)
        if could_describe and options.descriptions is None
        else ()
    )
    return LiveModel(
        opened, reader, given, bundle, [*notes, *description_notes, *storage_notes], [*hints]
    )


def _with_models_task(request: Request, reader: ModelReader, read: SplitFeatures) -> Request:
    """Make the task multilabel if the model is, and refuse labels that contradict that."""
    stated, reason = request.data.task, reader.why_multilabel
    if reader.is_per_position and (reason or stated == MULTILABEL.name):
        raise InputError(
            "A sigmoid for each class, or several labels, cannot be corrected for tokens or "
            "pixels. If each position has one class, give the model without its sigmoid."
        )
    if reason is None or stated == MULTILABEL.name:
        return request
    if stated or (read.labels.ndim == 1 and read.labels.dtype.kind in "iubf"):
        raise InputError(
            f"{reason}, but each sample has one label. If you serve it with a threshold, pass "
            'task="multilabel". If you only take its top class, give it without a final sigmoid, '
            'and with problem_type="single_label_classification" if it has a config.'
        )
    return replace(request, data=request.data.model_copy(update={"task": MULTILABEL.name}))


def _describe_classes(
    descriptions: Any, bundle: Bundle, reader: ModelReader
) -> tuple[Samples | None, Sequence[str]]:
    """Run each class's description through the model, and return the features with any notes."""
    texts, notes = description_texts(descriptions, bundle.classes)
    if not texts:
        return None, notes
    vectors = reader.features_of([*texts.values()], "descriptions")
    by_label = dict(zip((bundle.classes.labels[row] for row in texts), vectors, strict=True))
    n_features = bundle.head.width
    return read_description_features(by_label, bundle.classes, n_features, "descriptions"), notes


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


def _shard(read: SplitFeatures, split: str) -> LabelledShard:
    labels = read_labels(read.labels, split, read.names)
    weights = read.weights if split == "train" else None
    return LabelledShard(Shard(read.features, split), labels, weights=weights)


def _position_groups(groups: Any, read: Mapping[str, SplitFeatures]) -> dict[str, Array]:
    """Group positions by their sentence or image and its copies, or as the user states."""
    if groups is not None and not isinstance(groups, Mapping):
        groups = {"val" if "val" in read else next(iter(read)): groups}
    stated = {split: read_groups(ids, "groups") for split, ids in (groups or {}).items()}
    ids = {split: each.input_hashes for split, each in read.items()}
    for split, own in stated.items():
        if len(own) != len(ids.get(split, ())):
            raise InputError(f"groups needs one id for each sentence or image of {split!r}.")
        ids[split] = np.searchsorted(np.unique(np.concatenate([*stated.values()])), own)
    return {split: ids[split][each.groups] for split, each in read.items()}
