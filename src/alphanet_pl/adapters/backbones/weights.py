"""Loading a checkpoint into a network, so that no weight is silently left out."""

import logging
import re
from collections.abc import Sequence

from torch import nn

from alphanet_pl.adapters.backbones.architectures import Architecture
from alphanet_pl.adapters.checkpoints.candidates import StoredHead
from alphanet_pl.adapters.checkpoints.forms import Form, find_form
from alphanet_pl.adapters.checkpoints.stored_layers import LAYER_PART, TRAINING_ONLY, model_arrays
from alphanet_pl.formats.contents import Container
from alphanet_pl.system.buffers import is_floating
from alphanet_pl.system.errors import InputError, listed

log = logging.getLogger(__name__)


def load_weights(
    architecture: Architecture, stored: StoredHead, problem: str, unused: Sequence[str]
) -> None:
    """Load the network's weights from the checkpoint that holds the head.

    `problem` opens any error's message. `unused` are prefixes of keys that the user says play no
    part in the scores.
    """
    network, container = architecture.network, stored.layers[0].container
    wanted = {
        name: tuple(value.shape)
        for name, value in network.state_dict().items()
        if not name.endswith("num_batches_tracked")
    }
    prefix, copies = _find_prefix(container, wanted, stored, problem)
    forms = {name: form for name in wanted if (form := _form(container, prefix + name))}
    used = {key for form in forms.values() for key in form.keys}
    used |= {key for layer in stored.layers for key in layer.keys}
    # Older versions of a library may have saved buffers that it now computes.
    used |= {prefix + name for name in (*wanted, *dict(network.named_buffers()))}
    longest_first = sorted([prefix, *copies], key=len, reverse=True)
    holders = {container.holders[key] for key in used if key in container.holders}
    left = [
        key
        for key, array in model_arrays(container).items()
        if key not in used
        and is_floating(array)
        and (container.holders[key] in holders or LAYER_PART.fullmatch(key))
        and not TRAINING_ONLY.search(key.removeprefix(prefix))
        and not key.startswith(tuple(unused))
    ]
    own = [key for key in left if next(filter(key.startswith, longest_first), prefix) == prefix]
    _refuse_missing_layers(architecture, stored, prefix, own, problem)
    if left:
        log.warning(
            f"{container.path} also holds {listed([*own, *sorted(set(left) - set(own))], 6)}, "
            "which is not used. If your model's scores depend on any of that, ours differ."
        )
    network.load_state_dict({name: form.read() for name, form in forms.items()}, strict=False)


def _form(container: Container, key: str) -> Form | None:
    owner, dot, name = key.rpartition(".")
    return find_form(container, owner + dot, name)


def _find_prefix(
    container: Container, wanted: dict[str, tuple[int, ...]], stored: StoredHead, problem: str
) -> tuple[str, list[str]]:
    """Find the prefix of the network's keys in the checkpoint, and those of its other copies."""
    owner, dot, name = next(iter(wanted)).rpartition(".")
    first = re.compile(
        rf"(|.*\.){re.escape(owner + dot)}({name}(_orig|_v)?|parametrizations\.{name}\.original1?)"
    )
    matches = map(first.fullmatch, model_arrays(container))
    prefixes = list(dict.fromkeys(match[1] for match in matches if match))

    def mismatches(prefix: str) -> list[str]:
        forms = {name: _form(container, prefix + name) for name in wanted}
        shapes = {
            name: form.array.shape if form else container.unread.get(prefix + name, "missing")
            for name, form in forms.items()
        }
        return [
            f"{prefix}{name} is {shapes[name]} where {shape} is needed"
            for name, shape in wanted.items()
            if shapes[name] != shape
        ]

    fitting = [prefix for prefix in prefixes if not mismatches(prefix)]
    if not fitting:
        closest = min(map(mismatches, prefixes or [""]), key=len)
        raise InputError(
            f"{problem}: {listed(closest, 2)}. Name the architecture that it was made with, and "
            "for a transformer the size of its images with --crop."
        )

    def shared_with_head(prefix: str) -> tuple[int, int]:
        words, others = prefix.split(".")[:-1], stored.key.split(".")
        differing = (i for i, word in enumerate(words) if others[i : i + 1] != [word])
        shared = next(differing, len(words))
        return shared, shared == len(words)

    nearest = [p for p in fitting if shared_with_head(p) == max(map(shared_with_head, fitting))]
    if len(nearest) > 1:
        raise InputError(
            f"{problem}: it holds that network several times, under {listed(nearest)}. Save the "
            "one that you mean alone."
        )
    return nearest[0], [prefix for prefix in fitting if prefix != nearest[0]]


def _refuse_missing_layers(
    architecture: Architecture, stored: StoredHead, prefix: str, left: list[str], problem: str
) -> None:
    """Refuse left-over weights that may belong to layers which the architecture lacks."""
    arrays, (classes, width) = stored.layers[0].container.arrays, stored.shape
    parent, _, last = stored.key.rpartition(".")
    # The other members of an nn.Sequential that the head is in.
    around = (f"{parent}.",) if last.isdigit() else ()
    in_head = (f"{prefix}{architecture.head_name}.",) if architecture.head_name else ()
    stages = tuple(f"{prefix}{name}." for name in _stages(architecture.network))

    def could_feed_the_head(key: str) -> bool:
        shape = arrays[key].shape
        is_layer = key.endswith(("weight", "running_mean", "weight_orig", "weight_v"))
        return is_layer and shape[:1] == (width,) and width != classes

    near = [
        key
        for key in left
        if key.startswith(around)
        or (key.startswith(in_head) and LAYER_PART.fullmatch(key))
        or could_feed_the_head(key)
    ]
    if width != architecture.width:
        near += [key for key in left if architecture.width in arrays[key].shape[1:2]]
    inside = [
        key for key in left if key.startswith(stages) and not key.startswith(around + in_head)
    ]
    if inside:
        raise InputError(
            f"{problem}: it also has {listed(inside, 3)}. Name the deeper architecture or, if "
            "that plays no part in the scores, give the prefix of its keys with --unused PREFIX."
        )
    if near and not stored.layers[0].is_cosine:
        raise InputError(
            f"{problem}: it also has {listed(dict.fromkeys(near), 6)}, which could lie between the "
            f"network and its scores, beside the layer taken for the head, {stored}. A checkpoint "
            "does not say how such layers are joined, so give the model itself to "
            "alphanet_pl.correct_model. If they play no part in the scores, give the prefix of "
            "their keys with --unused PREFIX."
        )


def _stages(network: nn.Module) -> list[str]:
    return [name for name, child in network.named_children() if child.state_dict()]
