"""Writing a corrected head into a copy of the checkpoint or folder that it came from."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from alphanet_pl.adapters.checkpoints import pretrained
from alphanet_pl.adapters.checkpoints.candidates import StoredHead, keep_preferred, list_heads
from alphanet_pl.adapters.checkpoints.edits import OTHER_WAY, Edit, plan_edits
from alphanet_pl.adapters.checkpoints.loading import find_heads, list_ensemble_files
from alphanet_pl.adapters.checkpoints.stored_layers import Layer
from alphanet_pl.core.head import Head
from alphanet_pl.formats.containers import edited_copy, open_container
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.writing import replacing, write_bytes

_OTHER_WEIGHTS = (".h5", ".msgpack", ".onnx", ".gguf", ".tflite", ".ot", ".mlmodel")


def export_head(head: Head, baseline_digest: str, checkpoint: Path, out: Path) -> list[str]:
    """Copy a checkpoint with `head` in place of the baseline, and return notes for the user."""
    _require_new(out)
    if checkpoint.is_dir():
        return _export_folder(head, baseline_digest, checkpoint, out)
    container = open_container(checkpoint)
    edits, notes = _plan(head, baseline_digest, find_heads(container), checkpoint)
    members = list_ensemble_files(container)
    copies = {path: _expert_destination(path, checkpoint, out) for path in members} or {
        checkpoint: out
    }
    for destination in copies.values():
        _require_new(destination)
    _write(edits, copies)
    if members:
        write_bytes(out, checkpoint.read_bytes())
    return notes


def _export_folder(head: Head, baseline_digest: str, folder: Path, out: Path) -> list[str]:
    copies = map(pretrained.open_weights, pretrained.find_weight_files(folder))
    heads = [stored for container in copies for stored in list_heads(container)]
    edits, notes = _plan(head, baseline_digest, heads, folder)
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
    edited = {_file_of(edit, key) for edit in edits for key in edit.form.keys}
    with replacing(out.absolute()) as scratch:
        for path in files:
            destination = scratch / path.relative_to(folder)
            destination.parent.mkdir(parents=True, exist_ok=True)
            if path not in edited:
                shutil.copyfile(path, destination)
        _write(edits, {path: scratch / path.name for path in edited})
    if skipped:
        notes.append(f"Not copied: {listed(sorted(path.name for path in skipped))}.")
    if stale := [path.name for path in files if path.suffix in _OTHER_WEIGHTS]:
        notes.append(f"{listed(stale)} was copied as it is, without the correction.")
    return notes


def _plan(
    head: Head, baseline_digest: str, heads: Sequence[StoredHead], source: Path
) -> tuple[list[Edit], list[str]]:
    shaped = [stored for stored in heads if stored.shape == (head.classes, head.width)]
    alike = [stored for stored in shaped if _digest(stored) == baseline_digest]
    if not alike:
        others = f" Its {listed(shaped, 3)} has other values." if shaped else ""
        raise InputError(
            f"{source} does not hold the {head.classes} × {head.width} head that this run "
            f"corrected.{others} Give the checkpoint that the run's classifier came from."
        )
    matching, baseline = keep_preferred(alike), alike[0].head()
    weight_rows, bias_rows = (head.weight != baseline.weight).any(dim=1), head.bias != baseline.bias
    aliases = {key for stored in alike for layer in stored.layers for key in layer.keys}
    edits = []
    for stored in matching:
        for layer, wanted, rows in _share_among_layers(stored, head, baseline):
            edits += plan_edits(layer, wanted, weight_rows[rows], bias_rows[rows], aliases)
    count = int((weight_rows | bias_rows).sum())
    notes = [f"Wrote {count} changed classes into {stored.key}." for stored in matching]
    notes += [note for edit in edits for note in edit.notes()]
    if others := listed(stored.key for stored in shaped if stored not in alike):
        notes.append(f"Left as it was: {others}, of the same shape but with other values.")
    return edits, list(dict.fromkeys(notes))


def _share_among_layers(
    stored: StoredHead, head: Head, baseline: Head
) -> Iterator[tuple[Layer, Head, slice]]:
    """What each layer is to read as, and which of the head's rows that covers."""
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


def _file_of(edit: Edit, key: str) -> Path:
    container = edit.layer.container
    return container.files.get(key, container.path)


def _write(edits: Sequence[Edit], copies: dict[Path, Path]) -> None:
    with ExitStack() as stack:
        opened = {path: stack.enter_context(edited_copy(path, to)) for path, to in copies.items()}
        for edit in edits:
            edit.apply({key: opened[_file_of(edit, key)].arrays[key] for key in edit.form.keys})


def _require_new(destination: Path) -> None:
    if destination.exists():
        raise InputError(f"{destination} exists and is left as it is. Choose another --out.")


def _expert_destination(member: Path, checkpoint: Path, out: Path) -> Path:
    if ".." in member.parts[len(checkpoint.parent.parts) :] or not member.is_relative_to(
        checkpoint.parent
    ):
        raise InputError(f"The expert {member} lies outside {checkpoint.parent}. {OTHER_WAY}")
    return out.parent / member.relative_to(checkpoint.parent)
