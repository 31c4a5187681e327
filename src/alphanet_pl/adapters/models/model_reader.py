"""Running a live model over data to read its features, and giving it a corrected head."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from tqdm import tqdm

from alphanet_pl.adapters.checkpoints.candidates import expand_binary_head
from alphanet_pl.adapters.models import layers, positions, saving
from alphanet_pl.adapters.models.calls import (
    BatchCaller,
    Call,
    ForwardError,
    SampleLabels,
    Unpack,
)
from alphanet_pl.adapters.models.collation import (
    Batching,
    Collator,
    PipelineProcessor,
    Window,
    collator_for,
    is_tokenizer,
)
from alphanet_pl.adapters.models.end_to_end import EndToEndCheck, padding_matters
from alphanet_pl.adapters.models.features import (
    FeatureBuffer,
    SplitFeatures,
    move_to_front,
    restore_order,
)
from alphanet_pl.adapters.models.label_names import model_class_names, name_labels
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
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Note, of_kind
from alphanet_pl.system.global_state import seeded
from alphanet_pl.system.warning import warn_caller

_QUIET_SECONDS = 2
_POSITIONS_AT_ONCE = 16_384
_PROBED_POSITIONS = 512
_FALLBACKS: dict[Batching, Batching] = {"padded": "unpadded", "unpadded": "alone"}


class ModelReader:
    """Runs a model over batches and keeps the inputs of its head, which it finds on the first.

    Every batch is checked against the model's own outputs, and a few samples of each split against
    their scores alone. The model is left unchanged between calls. The arguments are those of
    `correct_model`, and:

    Args:
        will_correct: whether to make sure, on the first batch, that `corrected` can work.
        keeps_columns: whether samples keep the columns that a transformers model does not take.
        datamodule: a LightningDataModule, for its batch hooks.
        label_name: the key of the labels, if a Trainer names it.
        pipeline: the pipeline that holds the model, to check our scores against.
        adds_classes: whether tokens or pixels may have labels that the head lacks.
        is_multilabel: whether the user said that the task is multilabel.
    """

    found: HeadLayer
    # The function that the model applies to its head's scores.
    activation: str | None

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
        label_name: str | None = None,
        pipeline: PipelineProcessor | None = None,
        adds_classes: bool = False,
        is_multilabel: bool = False,
    ) -> None:
        model = layers.runnable_model(model)
        saving.require_classifier(layers.unwrap(model))
        if head is not None:
            layers_named(layers.unwrap(model), head)
        # A copy no longer knows which of its weights came from a checkpoint.
        self._unsaved = saving.unsaved_layers(layers.unwrap(model)) if will_correct else []
        self._whole = layers.copy_model(model) if copy else model
        self.model = layers.unwrap(self._whole)
        keeps_columns = unpack is not None if keeps_columns is None else keeps_columns
        self.collator: Collator = collator_for(
            self.model, batch_size, processor, collate_fn, keeps_columns, label_name
        )
        self.is_per_position = self._takes_tables = False
        self._caller = BatchCaller(self.model, unpack, datamodule, label_name)
        self._check = EndToEndCheck(self._caller, pipeline, uses_trainer=unpack is None)
        self._is_multilabel = is_multilabel
        self._batching: Batching = "padded"
        self._stated, self._will_correct, self._adds_classes = head, will_correct, adds_classes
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
        """The name of each row of the head, if the model has names."""
        return model_class_names(self.model, self.head.classes)

    @property
    def is_text_model(self) -> bool:
        """Whether the model is known to classify texts."""
        is_hub_model = getattr(self.model, "main_input_name", None) == "input_ids"
        is_known = is_hub_model or hasattr(self.model, "takes_text")
        return is_known or is_tokenizer(self.collator.processor)

    @property
    def why_multilabel(self) -> str | None:
        """What shows that the model scores each label on its own, if anything does."""
        return saving.why_multilabel(self.model, self.found, self.activation)

    @property
    def notes(self) -> list[str]:
        """What was found, guessed or left out so far."""
        return list(dict.fromkeys([*self._notes, *self.data_notes, *self._caller.notes]))

    def read(self, source: Source, split: str, has_labels: bool = True) -> SplitFeatures:
        """Read a split's features and labels, in the order of its samples.

        If batching changes the scores, the split is read again without padding, and then one
        sample at a time.
        """
        while True:
            read, notes = self._read_once(source, split, has_labels)
            verdict = None
            if source.collator and len(read.sizes):
                with self._running():
                    verdict = self._check.check_baseline(
                        self.model, self.found, source, read, split, has_labels
                    )
            if verdict != "different" or self._batching not in _FALLBACKS:
                break
            self._batching = _FALLBACKS[self._batching]
            self._notes.append(
                "Batching changed the model's scores, as padding can. Samples were therefore read "
                "without padding, and the metrics are those of serving one at a time."
            )
        if verdict == "different":
            text = f"Some {split} samples gave other scores when they were read again."
            notes.append(Note(f"{text} The metrics may differ when you serve them.", "warning"))
        elif verdict == "random" and split != "train":
            notes.append(
                f"The scores of the {split} samples change each time that they are read, as under "
                "random augmentation. The metrics are those of one reading."
            )
        elif verdict == "failed":
            self._notes.append(
                "Single samples could not be scored, so it was not checked that they get the same "
                "scores as in a batch."
            )
        for note in filter(None, [source.note, *notes]):
            self.data_notes.append(Note(note, getattr(note, "kind", "note"), source=split))
        if has_labels and read.features.nbytes <= self._memory_bytes:
            self._memory_bytes -= read.features.nbytes
        return read

    def _read_once(
        self, source: Source, split: str, has_labels: bool
    ) -> tuple[SplitFeatures, list[str]]:
        """Run the model over a split, and return its features with notes on what was left out."""
        labels = SampleLabels(split)
        order: list[int] = []
        sizes: list[int] = []
        padding: list[int] = []
        hashes: list[int] = []
        truncated, sampler, has_bad_padding = Counter[str](), None, None

        # Padding that is added to samples which we can read again is left to the main check.
        has_own_padding = False

        def batches() -> Iterator[Any]:
            nonlocal has_own_padding
            for each in source.batched(self._batching):
                window = each if isinstance(each, Window) else Window([each])
                order.extend([len(order) + index for index in window.order])
                sizes.extend(window.sizes)
                padding.extend(window.padding)
                has_own_padding = source.collator is not None and any(window.padding)
                truncated.update(window.truncated)
                yield from window.batches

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
            for batch in batches():
                calls, given = self._caller.prepare(batch, split, has_labels, source.is_pair)
                trace = self._trace(calls, given, split)
                bar.update(len(given))
                if not self.is_per_position:
                    labels.add(given)
                    store.append(batch_features := self._features(trace, split))
                    if has_bad_padding is None and not has_own_padding:
                        head = self.found.head
                        has_bad_padding = padding_matters(
                            self.model, head, calls[0], batch_features
                        )
                    continue
                given = positions.position_labels(given, split)
                sampler = sampler or PositionSampler(
                    split, self.head.classes, self._seed, void, self._adds_classes
                )
                hashes += positions.hash_inputs(calls[0], len(given), f"{split} {len(hashes)}")
                chosen = sampler.choose(given)
                for start in range(0, len(chosen), _POSITIONS_AT_ONCE):
                    piece = chosen[start : start + _POSITIONS_AT_ONCE]
                    store.append(self._features(PositionTrace.at(trace, given.shape, piece), split))
            if not store.rows:
                problem = "has no labelled token or pixel" if sampler else "gave no batch"
                raise InputError(f"{split} {problem}. Give data that has samples left.")
            features, editable = store.array(), store.array(writable=True)
        notes = [*self._truncation_notes(truncated, split)]
        if has_bad_padding:
            text = (
                f"{split}: the texts come padded, and the padding changes the model's scores. "
                "Unless you pad in the same way when serving, the metrics will differ. Tokenise "
                "without padding, or pass the raw texts."
            )
            notes.append(Note(text, "warning"))
        # A collate_fn that drops samples leaves no way to tell which rows are whose.
        is_aligned = len(sizes) == (len(hashes) or len(features))
        measures = np.array(sizes if is_aligned else ()), np.array(padding)
        naming = partial(name_labels, source.dataset, source.rows, self._label_column(source))
        if sampler is None:
            keeps_rows = self._is_multilabel or self.why_multilabel is not None
            found = restore_order(order, editable, labels.finish(keeps_rows))
            found, names = naming(found, split) if source.labels is None else (source.labels, None)
            return SplitFeatures(features, found, names, *measures), notes
        rows, found, groups, weights, ranks = sampler.finish()
        by_input = np.array(hashes)
        if is_aligned:
            groups, by_input = np.asarray(order)[groups], by_input[np.argsort(order)]
        move_to_front(editable, rows)
        found, names = naming(found, split, groups)
        read = SplitFeatures(
            features[: len(rows)], found, names, *measures, groups, weights, ranks, by_input
        )
        return read, [*notes, *filter(None, [sampler.note(len(rows))])]

    def _label_column(self, source: Source) -> str | None:
        """Return the data set's column of labels, if a Trainer decides which it is."""
        name = self.collator.label_name
        # transformers' collators overwrite "labels" with "label".
        return "label" if source.trainer is not None and name == "labels" else name

    def _truncation_notes(self, truncated: Counter[str], split: str) -> Iterator[str]:
        limit = self.collator.max_length
        if truncated["words"]:
            yield Note(
                f"{split}: {truncated['words']:,} tagged words lie beyond the model's length of "
                f"{limit:,} tokens. They were cut, and are in no count or metric. To include them, "
                "divide the long sentences.",
                "warning",
            )
        elif truncated["texts"]:
            yield (
                f"{split}: {truncated['texts']:,} texts reach the model's length, and were cut "
                f"there. Serve with truncation=True, max_length={limit}."
            )

    def features_of(self, inputs: Any, split: str = "inputs") -> Float[Tensor, "samples features"]:
        """Return the features of unlabelled samples, such as a list of texts or of images."""
        source = replace(open_unlabelled(inputs, split, self.collator), note=None)
        return torch.tensor(self.read(source, split, has_labels=False).features)

    def pool_features(self, pool: Any) -> Array | None:
        """Return the features of a pool of any size, or None if it holds features already."""
        if self.is_per_position:
            raise InputError("suggest is for a model that gives one label a sample, not a token.")
        if _is_table(pool, self.head.width) and not self._takes_tables:
            return None
        with seeded(self._seed):
            source = open_unlabelled(pool, "pool", self.collator)
        return self.read(source, "pool", has_labels=False).features

    def corrected(
        self, head: Head, classes: Classes | None = None, task: Task = SINGLE_LABEL
    ) -> nn.Module:
        """Put this head into the model and return it. On failure, the model is left unchanged.

        `classes` are those of the head's rows, if they differ from the model's.
        """
        with ExitStack() as undo:
            if self._merge is not None:
                self._merge.apply(self.model, undo)
            with self._running(merges=False):
                if task is MULTILABEL:
                    saving.record_multilabel(self.model, undo)
                if classes is not None:
                    saving.record_classes(self.model, self.found, classes, undo)
                layer = self._install(head, undo)
                model = layer if self.found.layer is self.model else self.model
                self._check.check_corrected(model, layers.as_layer_rows(head, layer))
            undo.pop_all()
        if self.found.layer is self._whole:
            self._whole = self.model = layer
        self._merge = None
        self.found = replace(self.found, layer=layer, head=layers.as_layer_rows(head, layer))
        return self._whole.eval()

    @contextmanager
    def _running(self, merges: bool = True) -> Iterator[None]:
        """Put the model in eval mode, and seed the generators that random transforms use."""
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
        """Find the head on the first batch, and fail early if it could not be replaced."""
        seen = trace_model(self.model, call)
        self.is_per_position = positions.labels_positions(labels, seen.outputs)
        if self.is_per_position:
            saving.require_no_language_model(self.model)
            grid = positions.position_labels(labels, split).shape
            count = int(np.prod(grid))
            probed = np.random.default_rng(0).choice(count, min(count, _PROBED_POSITIONS), False)
        else:
            SampleLabels(split).add(labels)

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
        self.activation = trace.activation(features, head)
        self._probe = trace_of, features
        self._takes_tables = any(
            _is_table(x, head.width) for x in (*call.args, *call.kwargs.values())
        )
        self._notes += self._head_notes(trace)
        if self._will_correct:
            self._notes += saving.warn_of_unsaved(self._unsaved, self.model, seen, self.found)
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
        new = layers.write_layer(
            self.model, own or layer, layers.scaled(head, 1 / self.found.scale), undo
        )
        rows = layers.as_layer_rows(head, new)
        try:
            is_right = layer is self.model or bool(trace_of(new).activation(features, rows))
        except ForwardError:
            is_right = False
        if not is_right:
            raise InputError(
                f"With new weights in {self.found.title}, the model does not give their "
                f"scores: it uses that layer, its size or its outputs in another way too. "
                f"{OTHER_WAYS}"
            )
        return new

    def _head_notes(self, trace: LayerTrace) -> Iterator[str]:
        if self.found.name:
            yield Note(f"The head is the layer {self.found.name!r}.", "guess")
        if self.found.scale != 1:
            yield (
                f"The model multiplies its head's outputs by {self.found.scale:g}. The weight and "
                "bias of the correction include that factor, and those in the model do not."
            )
        if isinstance(trace, PositionTrace):
            yield "Each labelled token or pixel counts as a sample, in the counts and the metrics."
            if trace.is_resized:
                yield "The scores were resized to the masks bilinearly, with align_corners=False."
        if self._will_correct:
            yield from saving.cautions(self.model, self.found)


def _is_table(values: Any, n_features: int) -> bool:
    """Return whether this is a floating-point array with that many columns."""
    if isinstance(values, Tensor):
        return values.is_floating_point() and values.shape[1:] == (n_features,)
    return (
        isinstance(values, np.ndarray)
        and values.dtype.kind == "f"
        and values.shape[1:] == (n_features,)
    )
