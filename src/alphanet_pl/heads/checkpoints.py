"""Finding the linear head in a classifier file, a whole checkpoint or a Hugging Face folder."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.contents import Container
from alphanet_pl.heads import candidates, pretrained
from alphanet_pl.heads.candidates import (
    StoredHead,
    foremost,
    heads_in,
    is_named_as_head,
    leftovers,
)
from alphanet_pl.heads.edits import WITHOUT_BIAS
from alphanet_pl.heads.stored_layers import class_labels, class_names, model_arrays, unread_weights
from alphanet_pl.system.errors import InputError, listed

_SHARD = re.compile(r"\d+-of-\d+")
_INNER_NAME = re.compile(
    r"embed|pre_classifier|attn|attention|intermediate|pooler|hidden(?!2[a-z])"
    r"|(^|\.)(blocks|layers?|h)\.\d+\.[a-z]"
)


def refuse_headless(container: Container) -> NoReturn:
    for key in unread_weights(container):
        container.require(key)
    candidates.refuse_other_estimators(container)
    arrays = model_arrays(container)
    if not arrays:
        container.refuse_foreign()
    unread = f" ({listed(container.foreign, 3)} was not run)" if container.foreign else ""
    mend = "Save the head as {'weight': classes × width, 'bias': classes}."
    raise InputError(
        f"{container.path} holds no linear head; its arrays are {listed(arrays) or 'none'}"
        f"{unread}. {_shard_hint(container) or mend}"
    )


def _shard_hint(container: Container) -> str:
    if not (_SHARD.search(container.path.name) and container.path.is_file()):
        return ""
    return "This file is one shard of a checkpoint: give its folder, or the shard with the head."


def _narrowed(heads: list[StoredHead], keep: Callable[[StoredHead], bool]) -> list[StoredHead]:
    return list(filter(keep, heads)) or heads


def named(container: Container, heads: list[StoredHead], key: str) -> list[StoredHead]:
    wanted = key.removesuffix(".weight")
    found = [head for head in heads if head.key == wanted] or [
        head for head in heads if head.key.endswith(f".{wanted}")
    ]
    if not found:
        container.require(f"{wanted}.weight")
        raise InputError(f"{container.path} has no head {key}. Choose from {listed(heads[::-1])}.")
    return found


def best_fit(
    container: Container,
    heads: list[StoredHead],
    width: int | None,
    classes: int | None,
    key_option: str,
) -> StoredHead:
    """`classes` counts the labels in the data, which may lack some of the head's."""
    heads = _narrowed(heads, lambda head: head.shape[1] == width)
    heads = _narrowed(heads, lambda head: head.shape[0] >= (classes or 0))
    if any(is_named_as_head(head.key) and not _is_unlikely(head) for head in heads):
        heads = [head for head in heads if not _is_unlikely(head)]
    exact = [head for head in heads if head.shape[0] == classes]
    heads = foremost(exact or _narrowed(heads, lambda head: is_named_as_head(head.key)))
    if len(heads) > 1 and not _are_copies(heads):
        raise InputError(
            f"{container.path} has {len(heads)} layers that could be the head: "
            f"{listed(heads[::-1])}. Choose one with {key_option}. {_shard_hint(container)}".strip()
        )
    return heads[0]


def _is_inner(head: StoredHead) -> bool:
    return bool(_INNER_NAME.search(head.key)) and not is_named_as_head(head.key)


def _is_unlikely(head: StoredHead) -> bool:
    return _is_inner(head) or head.layers[0].name in ("0", "arr_0")


def _are_copies(heads: list[StoredHead]) -> bool:
    """One layer under several names. Separate copies may each belong to another network."""
    places = {
        (each.ctypes.data, each.shape, each.strides, layer.scales)
        for head in heads
        for layer in head.layers
        for each in [layer.weight.array]
    }
    return len(places) == 1 and len({head.head().digest for head in heads}) == 1


def as_guessed(
    stored: StoredHead, heads: list[StoredHead], classes: int | None, key_option: str
) -> StoredHead:
    """The head with the guess put into words, unless it is too doubtful to go on with."""
    container, rows = stored.layers[0].container, stored.shape[0]
    if len(heads) == 1 and not stored.layers[0].owner:
        return stored
    mend = _shard_hint(container) or f"If that is not the head, name it with {key_option}."
    guess = f"The layer {stored} of {container.path} was taken for the head. {mend}"
    if not is_named_as_head(stored.key):
        for key in unread_weights(container):
            if is_named_as_head(key.rpartition(".")[0]):
                container.require(key)
    if classes is None or rows < classes:
        return replace(stored, guess=guess)

    later = [h for h in heads if h.shape[1] == rows and classes <= h.shape[0] < rows]
    is_of_a_shard = _shard_hint(container) and not is_named_as_head(stored.key)
    if later or is_of_a_shard or (_is_inner(stored) and rows > classes):
        mend = _shard_hint(container) or "Give the file that holds the last layer."
        if later:
            mend = f"Give the features that {later[-1]} takes."
        raise InputError(
            f"{container.path}: the layer that best fits the data's {classes} classes is {stored}, "
            f"but it looks like an inner layer. {mend} If it is the head, say so with "
            f"{key_option.replace('KEY', stored.key)}."
        )
    notes = list(stored.notes)
    if rows > classes:
        notes.append(f"The training data has {classes} classes, fewer than the head. {guess}")
    elif _is_inner(stored):
        notes.append(f"No layer is named as a head usually is. {guess}")
    return replace(stored, guess=guess, notes=notes)


def refuse_parts_of_estimators(heads: list[StoredHead], key_option: str) -> None:
    """A linear model whose input or output a scikit-learn object changes must be asked for."""
    if all(candidates.parts_left_out(head.layers[0]) for head in heads):
        raise InputError(
            f"{_left_out(heads[-1])} Give the whole model to alphanet_pl.correct; or, if your "
            "features are the ones that the linear model itself sees, say so with "
            f"{key_option.replace('KEY', heads[-1].key)}."
        )


def _left_out(stored: StoredHead) -> str:
    layer = stored.layers[0]
    parts = listed(candidates.parts_left_out(layer))
    return parts and f"{layer.container.path}: the linear model {stored} leaves out {parts}."


def described(stored: StoredHead) -> StoredHead:
    """The head with its classes, and with notes on all else that could change its scores."""
    layer, count = stored.layers[0], stored.shape[0]
    container, notes = layer.container, list(stored.notes)
    labels = class_labels(layer, count)
    candidates.refuse_regressor(layer, has_classes=labels is not None)
    if left_out := _left_out(stored):
        notes.append(left_out)
    if layer.weight.name:
        notes.append(f"The weight of {stored.key} was computed through {layer.weight.name}.")
    if layer.scales:
        notes.append(f"The scores of {stored.key} were multiplied by {layer.scales}.")
    if not left_out and (others := leftovers(stored)):
        notes.append(
            f"{container.path} also holds {listed(others, 6)}, which the head {stored.key} does "
            "not include. If your model's scores depend on any of that, ours differ."
        )
    names = class_names(container, count) if labels is None else None
    return replace(stored, class_labels=labels, class_names=names, notes=notes)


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
    heads = find_heads(container)
    candidates = heads if key is None else named(container, heads, key)
    if ensemble_files(container):
        return heads[0]
    if key is None:
        refuse_parts_of_estimators(heads, key_option)
    stored = best_fit(container, candidates, width, classes, key_option)
    if key is None:
        stored = as_guessed(stored, heads, classes, key_option)
    return described(stored)


def find_heads(container: Container) -> list[StoredHead]:
    if paths := ensemble_files(container):
        members = [_member(path) for path in paths]
        layers = [layer for member in members for layer in member.layers]
        notes = [note for member in members for note in member.notes]
        return [StoredHead("ensemble", layers, notes=notes, class_labels=members[0].class_labels)]
    return heads_in(container) or refuse_headless(container)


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
        heads = find_heads(container)
        usual = [h for h in heads if is_named_as_head(h.key) and not h.key.endswith("lm_head")]
        usual = [head for head in usual if names and head.shape[0] == len(names)] or usual
        if not usual:
            raise InputError(
                f"{folder} holds {listed(config.architectures) or 'a model'} with no layer named "
                f"as a classification head. Save the fine-tuned classifier, name one of "
                f"{listed(heads[::-1], 3)} with {_KEY_OPTION}, or use data.classifier=fit."
            )
        stored = best_fit(container, usual, width, len(names or ()) or classes, _KEY_OPTION)
        guess = (
            f"The layer {stored} of {folder} was taken for the head, and the features must be its "
            f"input. If that is not the head, name it with {_KEY_OPTION}."
        )
        stored = described(replace(stored, guess=guess))
    if names and len(names) != stored.shape[0]:
        raise InputError(
            f"{folder / pretrained.CONFIG} names {len(names)} classes, but the layer taken for the "
            f"head is {stored}. Correct id2label, or name the head with {_KEY_OPTION}."
        )
    return replace(stored, class_names=names or stored.class_names)
