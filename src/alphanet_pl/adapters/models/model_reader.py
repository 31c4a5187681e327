"""Reading a live model's features split by split, and giving the model its corrected head."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from tqdm import tqdm

from alphanet_pl.adapters.checkpoints.candidates import expand_binary_head
from alphanet_pl.adapters.models import layers, positions, saving
from alphanet_pl.adapters.models.calls import BatchCaller, Call, Unpack, one_label_each
from alphanet_pl.adapters.models.collation import (
    Collator,
    SortedBatches,
    collator_for,
    is_tokenizer,
)
from alphanet_pl.adapters.models.features import FeatureBuffer
from alphanet_pl.adapters.models.label_names import Names, model_class_names, name_labels
from alphanet_pl.adapters.models.layers import OTHER_WAYS, Layer
from alphanet_pl.adapters.models.loaders import Source, open_unlabelled
from alphanet_pl.adapters.models.positions import PositionSampler, PositionTrace
from alphanet_pl.adapters.models.tracing import (
    HeadLayer,
    LayerTrace,
    find_head,
    has_shape,
    layers_named,
    trace_layer,
    trace_model,
)
from alphanet_pl.core.head import Head
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Note, of_kind
from alphanet_pl.system.global_state import seeded
from alphanet_pl.system.warning import warn_caller

_QUIET_SECONDS = 2
_POSITIONS_AT_ONCE = 16_384
_PROBED_POSITIONS = 512


@dataclass(frozen=True)
class SplitFeatures:
    """What was read of one split.

    Attributes:
        names: what the split calls its label numbers, if it says.
        groups: for tokens or pixels, the place of each row's sentence or image in the split.
        weights: for tokens or pixels, how many of the split's positions each row stands for.
        input_hashes: for tokens or pixels, a hash of each sentence or image.
    """

    features: Array
    labels: Array
    names: Names | None = None
    groups: Array | None = None
    weights: Array | None = None
    input_hashes: Array = field(default_factory=lambda: np.zeros(0, np.int64))


class ModelReader:
    """Runs a model over batches and keeps the inputs of its head, which the first batch shows it.

    Every batch is checked against the model's own outputs. Between calls, the model is as it was.
    The arguments are those of `correct_model`, and:

    Args:
        will_correct: whether to make sure, on the first batch, that `corrected` can work.
        keeps_columns: whether samples keep the columns that a transformers model does not take.
        datamodule: a LightningDataModule, for its batch hooks.
    """

    found: HeadLayer

    def __init__(
        self,
        model: Any,
        *,
        copy: bool = False,
        head: str | None = None,
        unpack: Unpack | None = None,
        processor: Any = None,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        batch_size: int = 64,
        memory_bytes: int = 2**31,
        seed: int = 0,
        progress: bool = False,
        will_correct: bool = False,
        keeps_columns: bool | None = None,
        datamodule: Any = None,
    ) -> None:
        model = layers.runnable_model(model)
        saving.require_single_label(layers.unwrap(model))
        if head is not None:
            layers_named(layers.unwrap(model), head)
        self._whole = layers.copy_model(model) if copy else model
        self.model = layers.unwrap(self._whole)
        keeps_columns = unpack is not None if keeps_columns is None else keeps_columns
        self.collator: Collator = collator_for(
            self.model, batch_size, processor, collate_fn, keeps_columns
        )
        self.is_per_position = self._takes_tables = False
        self._caller = BatchCaller(self.model, unpack, datamodule)
        self._stated, self._will_correct = head, will_correct
        self._memory_bytes, self._seed, self._progress = memory_bytes, seed, progress
        self._notes: list[str] = []
        self.data_notes: list[str] = []
        self._merge: saving.HeadMerge | None = None
        self._undo = ExitStack()
        # How to run the first batch again, and its features.
        self._probe: tuple[Callable[[Layer], LayerTrace], Tensor] | None = None

    @property
    def head(self) -> Head:
        """The model's head. A single logit counts as two rows."""
        return expand_binary_head(self.found.head)

    @property
    def class_names(self) -> list[str] | None:
        """What the model calls each row of its head, if it says."""
        return model_class_names(self.model, self.head.classes)

    @property
    def is_text_model(self) -> bool:
        """Whether the model is known to classify texts."""
        is_hub_model = getattr(self.model, "main_input_name", None) == "input_ids"
        is_known = is_hub_model or hasattr(self.model, "takes_text")
        return is_known or is_tokenizer(self.collator.processor)

    @property
    def notes(self) -> list[str]:
        """What was found, guessed or left out so far."""
        return list(dict.fromkeys([*self._notes, *self.data_notes, *self._caller.notes]))

    def read(self, source: Source, split: str, has_labels: bool = True) -> SplitFeatures:
        """Read a split's features and labels, in the order of its samples."""
        self._note_on(split, source.note)
        labels: list[Array] = []
        order: list[int] = []
        hashes: list[int] = []
        sampler: PositionSampler | None = None

        def traces() -> Iterator[LayerTrace]:
            nonlocal sampler
            for batch in _flattened(source, order):
                calls, given = self._caller.prepare(batch, split, has_labels, source.is_pair)
                trace = self._trace(calls, given, split)
                bar.update(len(given))
                if not self.is_per_position:
                    labels.append(one_label_each(given, split))
                    yield trace
                    continue
                given = positions.position_labels(given, split)
                sampler = sampler or PositionSampler(split, self.head.classes, self._seed, void)
                hashes.extend(positions.hash_inputs(calls[0], len(given), f"{split} {len(hashes)}"))
                chosen = sampler.choose(given)
                for start in range(0, len(chosen), _POSITIONS_AT_ONCE):
                    piece = chosen[start : start + _POSITIONS_AT_ONCE]
                    yield PositionTrace.at(trace, given.shape, piece)

        void = getattr(self.collator.config, "semantic_loss_ignore_index", None)
        bar = tqdm(
            desc=split,
            total=source.size,
            unit=" samples",
            leave=False,
            delay=_QUIET_SECONDS,
            disable=not self._progress,
        )
        with self._running(), bar, FeatureBuffer(self._memory_bytes) as store:
            for trace in traces():
                store.append(self._features(trace, split))
            if not store.rows:
                problem = "has no labelled token or pixel" if sampler else "gave no batch"
                raise InputError(f"{split} {problem}. Give data that has samples left.")
            self._memory_bytes -= store.bytes_in_memory if has_labels else 0
            features, editable = store.array(), store.array(writable=True)
        if sampler is None:
            found = _restore_order(order, editable, np.concatenate(labels))
            return SplitFeatures(features, *name_labels(source.dataset, source.rows, found, split))
        rows, found, groups, weights = sampler.finish()
        groups = np.asarray(order)[groups] if order else groups
        by_input = np.array(hashes)[np.argsort(order) if order else slice(None)]
        self._note_on(split, sampler.note(len(rows)))
        named = name_labels(source.dataset, source.rows, found, split, groups)
        _move_to_front(editable, rows)
        return SplitFeatures(features[: len(rows)], *named, groups, weights, by_input)

    def features_of(self, inputs: Any, split: str = "inputs") -> Float[Tensor, "samples features"]:
        """The features of samples that need no labels, such as a list of texts or of images."""
        source = replace(open_unlabelled(inputs, split, self.collator), note=None)
        return torch.tensor(self.read(source, split, has_labels=False).features)

    def pool_features(self, pool: Any) -> Array | None:
        """The same for a pool of any size, or None if it holds features already."""
        if self.is_per_position:
            raise InputError("suggest is for a model that gives one label a sample, not a token.")
        if _is_table(pool, self.head.width) and not self._takes_tables:
            return None
        with seeded(self._seed):
            source = open_unlabelled(pool, "pool", self.collator)
        return self.read(source, "pool", has_labels=False).features

    def corrected(self, head: Head) -> nn.Module:
        """The model with this head, in eval mode. If that fails, the model stays as it was."""
        with ExitStack() as undo:
            if self._merge is not None:
                self._merge.apply(self.model, undo)
            with self._running(merges=False):
                layer = self._install(head, undo)
            undo.pop_all()
        if self.found.layer is self._whole:
            self._whole = self.model = layer
        self._merge = None
        self.found = replace(self.found, layer=layer, head=layers.read_layer(layer, "the head"))
        return self._whole.eval()

    def _note_on(self, split: str, note: str | None) -> None:
        if note:
            self.data_notes.append(Note(note, getattr(note, "kind", "note"), source=split))

    @contextmanager
    def _running(self, merges: bool = True) -> Iterator[None]:
        """A data set's random transforms use the global generators, hence the seed."""
        with seeded(self._seed), layers.evaluating(self._whole), ExitStack() as self._undo:
            if merges and self._merge is not None:
                self._merge.apply(self.model, self._undo)
            yield

    def _trace(self, calls: list[Call], labels: Array, split: str) -> LayerTrace:
        if self._probe is None:
            return self._caller.run(calls, split, partial(self._start, labels=labels, split=split))
        samples = None if self.is_per_position else len(labels)
        watch = partial(trace_layer, self.model, self.found.layer, samples=samples)
        return self._caller.run(calls, split, watch)

    def _features(self, trace: LayerTrace, split: str) -> Tensor:
        features = trace.features(self.found.head)
        if features is None:
            raise self.found.mismatch_error(trace, split)
        return features

    def _start(self, call: Call, labels: Array, split: str) -> LayerTrace:
        """Find the head on the first batch, and say now what would otherwise fail at the end."""
        seen = trace_model(self.model, call)
        self.is_per_position = positions.labels_positions(labels, seen.outputs)
        if self.is_per_position:
            saving.require_no_language_model(self.model)
            grid = positions.position_labels(labels, split).shape
            count = int(np.prod(grid))
            probed = np.random.default_rng(0).choice(count, min(count, _PROBED_POSITIONS), False)
        else:
            one_label_each(labels, split)

        def trace_of(layer: Layer) -> LayerTrace:
            if not self.is_per_position:
                return trace_layer(self.model, layer, call, len(labels))
            return PositionTrace.at(trace_layer(self.model, layer, call, None), grid, probed)

        def could_score(output: Tensor, classes: int) -> bool:
            if self.is_per_position:
                return classes in (1, *output.shape[1:])
            return has_shape(output, len(labels), classes)

        merge = saving.HeadMerge.needed_for(self.model, seen)
        with ExitStack() as undo:
            if merge is not None:
                merge.apply(self.model, undo)
                seen = trace_model(self.model, call)
            self.found, trace = find_head(
                self.model, seen, self._stated, split, trace_of, could_score
            )
            if merge is not None and self.found.layer is merge.merged:
                self._merge = merge
                self._undo.enter_context(undo.pop_all())
        features, head = self._features(trace, split), self.found.head
        saving.require_softmax(trace.activation(features, head), head.classes)
        self._probe = trace_of, features
        self._takes_tables = any(
            _is_table(x, head.width) for x in (*call.args, *call.kwargs.values())
        )
        self._notes += self._head_notes(trace)
        if self._will_correct:
            with ExitStack() as undo:
                self._install(Head(-head.weight, -head.bias), undo)
            warn_caller(*of_kind(self.notes, "warning"))
        return trace

    def _install(self, head: Head, undo: ExitStack) -> Layer:
        """Write a head into the model, and check on the first batch that it gives those scores."""
        assert self._probe is not None
        (trace_of, features), layer = self._probe, self.found.layer
        if own := saving.save_with_adapter(self.model, layer, self._merge, undo):
            self._notes.append("The head was added to the adapter's modules_to_save.")
        new = layers.write_layer(self.model, own or layer, head, undo)
        rows = layers.as_layer_rows(head, new)
        if layer is not self.model and not trace_of(new).activation(features, rows):
            raise InputError(
                f"With new weights in {self.found.title}, the model does not give their "
                f"scores: it uses that layer or its outputs in another way too. {OTHER_WAYS}"
            )
        return new

    def _head_notes(self, trace: LayerTrace) -> Iterator[str]:
        if self.found.name:
            yield Note(f"The head is the layer {self.found.name!r}.", "guess")
        if isinstance(trace, PositionTrace):
            yield "Each labelled token or pixel counts as a sample, in the counts and the metrics."
            if trace.is_resized:
                yield "The scores were resized to the masks bilinearly, with align_corners=False."
        yield from saving.cautions(self.model, self.found, self._will_correct)


def _is_table(values: Any, width: int) -> bool:
    """Whether this is an array of floating-point rows of that width."""
    if isinstance(values, Tensor):
        return values.is_floating_point() and values.shape[1:] == (width,)
    return (
        isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.shape[1:] == (width,)
    )


def _flattened(source: Source, order: list[int]) -> Iterator[Any]:
    """Each batch. If they are sorted, `order` gets the place of each of their samples."""
    for batch in source.batches:
        if isinstance(batch, SortedBatches):
            order += [len(order) + place for place in batch.order]
            yield from batch.batches
        else:
            yield batch


def _restore_order(order: list[int], features: Array, labels: Array) -> Array:
    """Undo the sorting: in place for the features, a run of rows at a time. Returns the labels."""
    if not order:
        return labels
    if len(order) != len(labels):
        raise InputError(
            f"collate_fn made {len(labels):,} samples of {len(order):,}. Give a DataLoader instead."
        )
    sorted_rows = np.argsort(order)
    ends = np.flatnonzero(np.maximum.accumulate(order) == np.arange(len(order))) + 1
    for start, end in zip([0, *ends], ends, strict=False):
        features[start:end] = features[sorted_rows[start:end]]
    return labels[sorted_rows]


def _move_to_front(features: Array, rows: Array) -> None:
    """Move these rows, which ascend, to the front, without a second copy of the features."""
    if len(rows) < len(features):
        for start in range(0, len(rows), _POSITIONS_AT_ONCE):
            piece = rows[start : start + _POSITIONS_AT_ONCE]
            features[start : start + len(piece)] = features[piece]
