"""Finding the linear head in a classifier file, a whole checkpoint or a Hugging Face folder."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from alphanet_pl.adapters.checkpoints import pretrained
from alphanet_pl.adapters.checkpoints.candidates import (
    StoredHead,
    check_guess,
    is_named_as_head,
    list_heads,
    select_by_key,
    select_by_shape,
    shard_hint,
)
from alphanet_pl.adapters.checkpoints.edits import WITHOUT_BIAS
from alphanet_pl.adapters.checkpoints.omissions import (
    FIT_OPTION,
    annotate_head,
    refuse_other_estimators,
    refuse_parts_of_estimators,
)
from alphanet_pl.adapters.checkpoints.stored_layers import (
    find_unread_weights,
    model_arrays,
)
from alphanet_pl.core.samples import Features
from alphanet_pl.core.storage import HeadStorage
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.contents import Container
from alphanet_pl.system.errors import InputError, Option, guess, listed

log = logging.getLogger(__name__)

_KEY_OPTION = Option("data.head_key", "KEY")


def open_head(path: Path, key: str | None, *, width: int, classes: int) -> StoredHead:
    """Open the head in a file or folder. `classes` counts the distinct training labels."""
    if path.is_dir():
        stored = _open_pretrained(path, key, width, classes)
    else:
        stored = choose_head(open_container(path), key, width=width, classes=classes)
    layer = stored.layers[0]
    understood = layer.container.enclosing_objects(layer.weight.keys[0])
    if layer.container.code_names and not understood:
        log.warning(
            f"{path} also refers to the code {listed(layer.container.code_names, 3)}: not run."
        )
    return stored


def plan_storage(stored: StoredHead, train: Features) -> HeadStorage:
    """Work out what `export` can write into this head, and warn if that excludes biases."""
    layer, storage = stored.layers[0], stored.storage.fitted_to(train)
    if layer.lacks_bias and storage.constant is None:
        log.warning(
            f"The head {stored.key} of {layer.container.path} has no bias, and its weight cannot "
            f"stand in for one, so `export` cannot write a change of biases. {WITHOUT_BIAS}"
        )
    return storage


def head_source_files(path: Path) -> list[Path]:
    """List every file that `open_head` would read."""
    if path.is_dir():
        return pretrained.list_source_files(path)
    is_list = path.is_file() and path.stat().st_size < 2**20
    return [path, *(list_ensemble_files(open_container(path)) if is_list else [])]


def choose_head(
    container: Container,
    key: str | None = None,
    *,
    width: int | None = None,
    classes: int | None = None,
    key_option: Option = _KEY_OPTION,
) -> StoredHead:
    """Choose a file's head by `key`, or else by the data's width and number of classes."""
    heads = find_heads(container)
    candidates = heads if key is None else select_by_key(container, heads, key)
    if list_ensemble_files(container):
        return heads[0]
    if key is None:
        refuse_parts_of_estimators(heads, key_option)
    stored = select_by_shape(container, candidates, width, classes, key_option)
    if key is None:
        stored = check_guess(stored, heads, classes, key_option)
    return annotate_head(stored)


def find_heads(container: Container) -> list[StoredHead]:
    """List a file's possible heads, and refuse a file that has none."""
    if paths := list_ensemble_files(container):
        members = [_open_expert(path) for path in paths]
        layers = [layer for member in members for layer in member.layers]
        notes = [note for member in members for note in member.notes]
        return [StoredHead("ensemble", layers, notes=notes, class_labels=members[0].class_labels)]
    return list_heads(container) or _refuse_headless(container)


def list_ensemble_files(container: Container) -> list[Path]:
    """List the experts' files, if this file is an ensemble in the AlphaNet authors' layout."""
    keys = [key for key in container.texts if re.fullmatch(r"\d+\.classifier_file", key)]
    return [container.path.parent / container.texts[key] for key in keys]


def _open_expert(path: Path) -> StoredHead:
    container = open_container(path)
    if list_ensemble_files(container):
        raise InputError(f"{path} is an ensemble inside an ensemble. List the experts directly.")
    return choose_head(container)


def _open_pretrained(folder: Path, key: str | None, width: int, classes: int) -> StoredHead:
    """Open the head in a folder that `save_pretrained` wrote, with its config's class names."""
    config = pretrained.read_config(folder)
    container = pretrained.open_weights(pretrained.find_weight_files(folder)[0])
    names = config.class_names
    if key is not None or container.classes:
        stored = choose_head(container, key, width=width, classes=classes)
    else:
        is_adapter = pretrained.find_weight_files(folder)[0].name.startswith("adapter_")
        if is_adapter and not any(is_named_as_head(head.key) for head in list_heads(container)):
            raise InputError(
                f"{folder} is a PEFT adapter without the classification head, so a correction "
                "could not be saved in it. Save it with the head in modules_to_save, or save the "
                "whole model after merge_and_unload() and give that folder."
            )
        heads = find_heads(container)
        usual = [h for h in heads if is_named_as_head(h.key) and not h.key.endswith("lm_head")]
        usual = [head for head in usual if names and head.shape[0] == len(names)] or usual
        if not usual:
            raise InputError(
                f"{folder} holds {listed(config.architectures) or 'a model'} with no layer named "
                f"as a classification head. Save the fine-tuned classifier, name one of "
                f"{listed(heads[::-1], 3)} with {_KEY_OPTION}, or use {FIT_OPTION}."
            )
        stored = select_by_shape(container, usual, width, len(names or ()) or classes, _KEY_OPTION)
        assumed = guess(
            f"The layer {stored} of {folder} was assumed to be the head, and the features must be "
            "its input.",
            _KEY_OPTION,
        )
        stored = annotate_head(replace(stored, guess=assumed))
    if config.setfit_labels:
        names = _name_setfit_rows(stored, config.setfit_labels, folder)
    if names and len(names) != stored.shape[0]:
        raise InputError(
            f"{folder / pretrained.CONFIG} names {len(names)} classes, but the layer taken for the "
            f"head is {stored}. Correct id2label, or name the head with {_KEY_OPTION}."
        )
    return replace(stored, class_names=names or stored.class_names, task=config.task or stored.task)


def _name_setfit_rows(stored: StoredHead, names: list[str], folder: Path) -> list[str] | None:
    """Name the head's rows. SetFit uses a predicted number as an index into its labels."""
    labels = stored.class_labels
    if labels is not None and labels.dtype.kind not in "iu":
        return None
    numbers = range(stored.shape[0]) if labels is None else labels.ravel().tolist()
    if not 0 <= min(numbers) <= max(numbers) < len(names):
        raise InputError(
            f"{folder / pretrained.SETFIT_CONFIG} lists {len(names)} labels, but the head's "
            f"classes run from {min(numbers)} to {max(numbers)}. Correct the list."
        )
    return [names[number] for number in numbers]


def _refuse_headless(container: Container) -> NoReturn:
    for key in find_unread_weights(container):
        container.require(key)
    refuse_other_estimators(container)
    arrays = model_arrays(container)
    if not arrays:
        container.refuse_code()
    unread = f" ({listed(container.code_names, 3)} was not run)" if container.code_names else ""
    fix = "Save the head as {'weight': classes × width, 'bias': classes}."
    raise InputError(
        f"{container.path} holds no linear head; its arrays are {listed(arrays) or 'none'}"
        f"{unread}. {shard_hint(container) or fix}"
    )
