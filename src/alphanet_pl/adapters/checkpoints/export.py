"""Writing a corrected head into a copy of the checkpoint or folder that it came from."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from torch import Tensor

from alphanet_pl.adapters.checkpoints import pretrained
from alphanet_pl.adapters.checkpoints.candidates import StoredHead, keep_preferred, list_heads
from alphanet_pl.adapters.checkpoints.edits import OTHER_WAY, ROUNDED, Edit, plan_edits
from alphanet_pl.adapters.checkpoints.loading import find_heads, list_ensemble_files
from alphanet_pl.adapters.checkpoints.new_classes import (
    NewClasses,
    plan_tensors,
    rewrite_config,
    rewrite_weights,
)
from alphanet_pl.adapters.checkpoints.stored_layers import Layer
from alphanet_pl.core.head import Head
from alphanet_pl.formats.containers import edited_copy, open_container
from alphanet_pl.system.buffers import as_single, is_floating
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.writing import replacing, write_bytes, write_json

_OTHER_WEIGHTS = (".h5", ".msgpack", ".onnx", ".gguf", ".tflite", ".ot", ".mlmodel")
_ADAPTER_LABELS = "id2label.json"
_WHERE_CLASSES_ARE = "The run's classes.json lists them in the order of the head's rows."


def export_head(
    head: Head,
    baseline_digest: str,
    checkpoint: Path,
    out: Path,
    new: NewClasses | None = None,
    *,
    is_multilabel: bool = False,
) -> list[str]:
    """Copy a checkpoint with `head` in place of the baseline, and return notes for the user.

    `new` describes the head's classes, if they are not the checkpoint's.
    """
    _require_new(out)
    if checkpoint.is_dir():
        return _export_folder(head, baseline_digest, checkpoint, out, new, is_multilabel)
    container = open_container(checkpoint)
    members = list_ensemble_files(container)
    found = _Matches.find(find_heads(container), head, baseline_digest, checkpoint, new)
    if new:
        with replacing(out, overwrite=False) as scratch:
            notes = _resize(head, found, new, {checkpoint: scratch})
        return [*notes, f"Build the model with {head.classes} classes. {_WHERE_CLASSES_ARE}"]
    edits, notes = _plan_edits(head, found)
    copies = {path: _expert_destination(path, checkpoint, out) for path in members}
    for destination in copies.values():
        _require_new(destination)
    _write(edits, copies or {checkpoint: out})
    if members:
        write_bytes(out, checkpoint.read_bytes())
    return notes


@dataclass(frozen=True)
class _Matches:
    """A checkpoint's linear layers: the copies of the head that was corrected, and the others."""

    baseline: list[StoredHead]
    others: list[StoredHead]

    @classmethod
    def find(
        cls, heads: list[StoredHead], head: Head, digest: str, source: Path, new: NewClasses | None
    ) -> Self:
        """Find the layers whose values have the baseline's digest, and refuse if there is none."""
        shape = len(new.target) if new else head.classes, head.width
        shaped = [stored for stored in heads if stored.shape == shape]
        baseline = [stored for stored in shaped if _digest(stored) == digest]
        if not baseline:
            others = f" Its {listed(shaped, 3)} has other values." if shaped else ""
            raise InputError(
                f"{source} does not hold the {shape[0]} × {shape[1]} head that this run "
                f"corrected.{others} Give the checkpoint that the run's classifier came from."
            )
        return cls(baseline, [stored for stored in heads if stored not in baseline])


def _export_folder(
    head: Head,
    baseline_digest: str,
    folder: Path,
    out: Path,
    new: NewClasses | None,
    is_multilabel: bool,
) -> list[str]:
    """Copy a folder that `save_pretrained` wrote, correcting each copy of its weights."""
    weights = pretrained.find_weight_files(folder)
    heads = [stored for path in weights for stored in list_heads(pretrained.open_weights(path))]
    found = _Matches.find(heads, head, baseline_digest, folder, new)
    # A Trainer's output folder also holds the checkpoints on the way to the model.
    skipped = [
        p for p in folder.iterdir() if p.is_dir() and p.name.startswith(("checkpoint-", "."))
    ]
    files = [
        path
        for top in sorted(set(folder.iterdir()) - set(skipped))
        for path in (top.rglob("*") if top.is_dir() else [top])
        if path.is_file()
    ]
    with replacing(out.absolute(), overwrite=False) as scratch:
        scratch.mkdir()
        if new:
            shards = (shard for path in weights for shard in pretrained.list_shards(path))
            notes = _resize(head, found, new, {path: scratch / path.name for path in shards})
            notes += _write_config(folder, scratch, new)
        else:
            edits, notes = _plan_edits(head, found)
            edited = {_file_of(edit.layer, key) for edit in edits for key in edit.form.keys}
            _write(edits, {path: scratch / path.name for path in edited})
        for path in files:
            if not (destination := scratch / path.relative_to(folder)).exists():
                destination.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, destination)
        if is_multilabel:
            notes += _mark_as_multilabel(scratch)
    if skipped:
        notes.append(f"Not copied: {listed(sorted(path.name for path in skipped))}.")
    if stale := [path.name for path in files if path.suffix in _OTHER_WEIGHTS]:
        notes.append(f"{listed(stale)} was copied as it is, without the correction.")
    return notes


def _resize(head: Head, found: _Matches, new: NewClasses, copies: dict[Path, Path]) -> list[str]:
    """Rewrite those of the files in `copies` that hold a head, and check what was written."""
    tensors, notes = plan_tensors(head, found.baseline, found.others, new)
    layers = [stored.layers[0] for stored in found.baseline]
    for path in {_file_of(layer, key) for layer in layers for key in tensors}:
        if path in copies:
            rewrite_weights(path, copies[path], tensors, new)
            for key, array in open_container(copies[path]).arrays.items():
                if key in tensors:
                    notes += _check_written(f"{path}[{key}]", as_single(array), tensors[key])
    arrays = layers[0].container.arrays
    stale = [
        key
        for key, array in arrays.items()
        if key not in tensors and is_floating(array) and array.shape[:1] == (len(new.target),)
    ]
    if stale:
        notes.append(
            f"Left as it was, with as many rows as the old classes: {listed(stale, 4)}. If that "
            "is an optimiser's state or a loss's weights, it no longer fits the head."
        )
    return list(dict.fromkeys(notes))


def _check_written(place: str, written: Tensor, wanted: Tensor) -> list[str]:
    """Refuse values that the file's precision cannot hold, and note if they were rounded."""
    if written.numel() != wanted.numel() or not written.isfinite().all():
        raise InputError(f"{place} cannot hold the new values. {OTHER_WAY}")
    return [] if written.flatten().equal(wanted.flatten()) else [ROUNDED]


def _write_config(folder: Path, out: Path, new: NewClasses) -> list[str]:
    """Record the new classes in the copy of a folder, and return notes on how to load it."""
    if (config := folder / pretrained.CONFIG).is_file():
        write_bytes(out / config.name, rewrite_config(pretrained.read_json_object(config), new))
        return [f"{config.name} has the new classes."]
    if not (folder / "adapter_config.json").is_file():
        return [f"Build the model with {len(new.classes)} classes. {_WHERE_CLASSES_ARE}"]
    # With a config.json, transformers would take the adapter's folder for a whole model.
    write_json(out / _ADAPTER_LABELS, dict(enumerate(new.rename(new.original_labels))))
    return [
        f"An adapter does not record its classes, so they are in {_ADAPTER_LABELS}. Load the base "
        "model with that id2label, and with ignore_mismatched_sizes=True if it has a head."
    ]


def _mark_as_multilabel(folder: Path) -> list[str]:
    """Set a transformers classifier's problem_type, without which `pipeline` applies a softmax."""
    path, problem = folder / pretrained.CONFIG, pretrained.MULTILABEL_PROBLEM
    config = pretrained.read_json_object(path) if path.is_file() else {}
    is_classifier = any("Classification" in str(name) for name in config.get("architectures") or ())
    if not is_classifier or config.get("problem_type") == problem:
        return []
    write_json(path, config | {"problem_type": problem})
    return [f"Set problem_type to {problem}, so that `pipeline` applies a sigmoid to each label."]


def _plan_edits(head: Head, found: _Matches) -> tuple[list[Edit], list[str]]:
    """Plan the in-place edits that turn the baseline into `head`, with notes for the user."""
    matching, baseline = keep_preferred(found.baseline), found.baseline[0].head()
    weight_rows, bias_rows = (head.weight != baseline.weight).any(dim=1), head.bias != baseline.bias
    aliases = {key for stored in found.baseline for layer in stored.layers for key in layer.keys}
    edits = []
    for stored in matching:
        for layer, wanted, rows in _share_among_layers(stored, head, baseline):
            edits += plan_edits(layer, wanted, weight_rows[rows], bias_rows[rows], aliases)
    count = int((weight_rows | bias_rows).sum())
    notes = [f"Wrote {count} changed classes into {stored.key}." for stored in matching]
    notes += [note for edit in edits for note in edit.notes()]
    if others := listed(each.key for each in found.others if each.shape == matching[0].shape):
        notes.append(f"Left as it was: {others}, of the same shape but with other values.")
    return edits, list(dict.fromkeys(notes))


def _share_among_layers(
    stored: StoredHead, head: Head, baseline: Head
) -> Iterator[tuple[Layer, Head, slice]]:
    """Yield each layer with its new values, and the rows of the head that these cover."""
    if stored.is_one_vs_rest and len(stored.layers) > 1:
        for row, layer in enumerate(stored.layers):
            rows = slice(row, row + 1)
            yield layer, Head(head.weight[rows], head.bias[rows]), rows
        return
    experts = [layer.head() for layer in stored.layers]
    weights = head.weight.split([expert.width for expert in experts], dim=1)
    for layer, expert, weight in zip(stored.layers, experts, weights, strict=True):
        bias = expert.bias + head.bias - baseline.bias if len(experts) > 1 else head.bias
        yield layer, Head(weight * len(experts), bias), slice(None)


def _digest(stored: StoredHead) -> str | None:
    # Another layer of the head's shape need not be readable.
    with suppress(InputError):
        return stored.head().digest
    return None


def _file_of(layer: Layer, key: str) -> Path:
    return layer.container.files.get(key, layer.container.path)


def _write(edits: Sequence[Edit], copies: dict[Path, Path]) -> None:
    with ExitStack() as stack:
        opened = {path: stack.enter_context(edited_copy(path, to)) for path, to in copies.items()}
        for edit in edits:
            edit.apply({k: opened[_file_of(edit.layer, k)].arrays[k] for k in edit.form.keys})


def _require_new(destination: Path) -> None:
    if destination.exists() or destination.is_symlink():
        raise InputError(f"{destination} exists and is left as it is. Choose another --out.")


def _expert_destination(member: Path, checkpoint: Path, out: Path) -> Path:
    if ".." in member.parts[len(checkpoint.parent.parts) :] or not member.is_relative_to(
        checkpoint.parent
    ):
        raise InputError(f"The expert {member} lies outside {checkpoint.parent}. {OTHER_WAY}")
    return out.parent / member.relative_to(checkpoint.parent)
