"""Finding the linear head in a classifier file, a whole checkpoint or a Hugging Face folder."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from alphanet_pl.files.checkpoints import choosing, pretrained
from alphanet_pl.files.checkpoints.stored_head import (
    StoredHead,
    heads_in,
    is_named_as_head,
    two_rows_if_binary,  # noqa: F401
)
from alphanet_pl.files.checkpoints.writing import WITHOUT_BIAS
from alphanet_pl.files.formats.containers import open_container
from alphanet_pl.files.formats.contents import Container
from alphanet_pl.system.errors import InputError, listed

log = logging.getLogger(__name__)

_KEY_OPTION = "data.head_key=KEY"


def open_head(path: Path, key: str | None, *, width: int, classes: int) -> StoredHead:
    """The head that `data.classifier` names. `classes` counts the distinct training labels."""
    if path.is_dir():
        stored = _pretrained_head(path, key, width, classes)
    else:
        stored = choose_head(open_container(path), key, width=width, classes=classes)
    layer = stored.layers[0]
    understood = layer.container.objects_around(layer.weight.keys[0])
    if layer.container.foreign and not understood:
        log.warning(f"{path} also names {listed(layer.container.foreign, 3)}: not run.")
    warn_if_without_bias(stored)
    return stored


def warn_if_without_bias(stored: StoredHead) -> None:
    layer = stored.layers[0]
    if layer.bias is None and layer.owner and not layer.is_cosine:
        log.warning(
            f"The head {stored.key} of {layer.container.path} has no bias, so `export` cannot "
            f"write a correction that changes biases into it. {WITHOUT_BIAS}"
        )


def head_source_files(path: Path) -> list[Path]:
    """Every file that `open_head` would read."""
    if path.is_dir():
        return pretrained.source_files(path)
    is_list = path.is_file() and path.stat().st_size < 2**20
    return [path, *(ensemble_files(open_container(path)) if is_list else [])]


def choose_head(
    container: Container,
    key: str | None = None,
    *,
    width: int | None = None,
    classes: int | None = None,
    key_option: str = _KEY_OPTION,
) -> StoredHead:
    """The one head that `key`, or else the data's width and number of classes, leaves."""
    heads = stored_heads(container)
    candidates = heads if key is None else choosing.named(container, heads, key)
    if ensemble_files(container):
        return heads[0]
    if key is None:
        choosing.refuse_parts_of_estimators(heads, key_option)
    stored = choosing.best_fit(container, candidates, width, classes, key_option)
    if key is None:
        stored = choosing.as_guessed(stored, heads, classes, key_option)
    return choosing.described(stored)


def stored_heads(container: Container) -> list[StoredHead]:
    if paths := ensemble_files(container):
        members = [_member(path) for path in paths]
        layers = [layer for member in members for layer in member.layers]
        notes = [note for member in members for note in member.notes]
        return [StoredHead("ensemble", layers, notes=notes, class_labels=members[0].class_labels)]
    return heads_in(container) or choosing.refuse_headless(container)


def ensemble_files(container: Container) -> list[Path]:
    """The experts' files, if this is the AlphaNet authors' list of them."""
    keys = [key for key in container.texts if re.fullmatch(r"\d+\.classifier_file", key)]
    return [container.path.parent / container.texts[key] for key in keys]


def _member(path: Path) -> StoredHead:
    container = open_container(path)
    if ensemble_files(container):
        raise InputError(f"{path} is an ensemble inside an ensemble. List the experts directly.")
    return choose_head(container)


def _pretrained_head(folder: Path, key: str | None, width: int, classes: int) -> StoredHead:
    config = pretrained.read_config(folder)
    container = pretrained.open_weights(pretrained.weight_lists(folder)[0])
    names = config.class_names
    if key is not None or container.classes:
        stored = choose_head(container, key, width=width, classes=classes)
    else:
        heads = stored_heads(container)
        usual = [h for h in heads if is_named_as_head(h.key) and not h.key.endswith("lm_head")]
        usual = [head for head in usual if names and head.shape[0] == len(names)] or usual
        if not usual:
            raise InputError(
                f"{folder} holds {listed(config.architectures) or 'a model'} with no layer named "
                f"as a classification head. Save the fine-tuned classifier, name one of "
                f"{listed(heads[::-1], 3)} with {_KEY_OPTION}, or use data.classifier=fit."
            )
        stored = choosing.best_fit(
            container, usual, width, len(names or ()) or classes, _KEY_OPTION
        )
        guess = (
            f"The layer {stored} of {folder} was taken for the head, and the features must be its "
            f"input. If that is not the head, name it with {_KEY_OPTION}."
        )
        stored = choosing.described(replace(stored, guess=guess))
    if names and len(names) != stored.shape[0]:
        raise InputError(
            f"{folder / pretrained.CONFIG} names {len(names)} classes, but the layer taken for the "
            f"head is {stored}. Correct id2label, or name the head with {_KEY_OPTION}."
        )
    return replace(stored, class_names=names or stored.class_names)
