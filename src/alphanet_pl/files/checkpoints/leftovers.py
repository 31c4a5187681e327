"""The entries of a checkpoint that could change its scores, and that the head does not include."""

import re

from alphanet_pl.files.checkpoints import estimators
from alphanet_pl.files.checkpoints.layers import Layer, model_arrays, unread_weights
from alphanet_pl.files.checkpoints.stored_head import StoredHead
from alphanet_pl.system.buffers import Array, is_floating, is_real

LAYER_PART = re.compile(r"(.*\.)?(weight|bias|running_mean|running_var)")
# What is common beside a model, and plays no part in evaluation.
TRAINING_ONLY = re.compile(
    r"(^|[._])(loss(es)?|criterion|acc[15]?|accuracy|metrics?|history|epoch|step|lr|rng|callbacks"
    r"|loops|num_batches_tracked|n_averaged|aux[12]|AuxLogits)([._]|$)"
    r"|optimi[sz]er|scheduler|(scaler|amp|Precision\w*)\._?scale$"
)
_FACTOR = re.compile(
    r"(.*\.)?_?(\w*temperature|\w*logits?_(scale|bias|temp)|(log_)?(temp|tau|scale)"
    r"|scale_factor|[Tts])"
)
_STATISTIC = re.compile(r"(.*[._])?(mean|mu|std|sigma|var|cent(er|re)|scale)_?")


def leftovers(stored: StoredHead) -> list[str]:
    """The nearest to the head come first."""
    layer = stored.layers[0]
    container = layer.container
    used = {key for each in stored.layers for key in each.keys}
    arrays = {
        key: array
        for key, array in model_arrays(container).items()
        if key not in used
        and is_real(array)
        and array.size
        and not estimators.is_in_estimator(container, key)
    }
    as_wide = [
        key
        for key, array in arrays.items()
        if key.endswith(".weight") and array.ndim > 1 and len(array) == layer.shape[0]
    ]
    # Where the number of classes is also a width within the network, it marks nothing.
    is_inner_width = sum(not _is_copy(key, layer) for key in as_wide) > 2
    within = [key for key in arrays if layer.owner and key.startswith(f"{layer.owner}.")]
    others = [k for k, array in arrays.items() if _could_matter(k, array, layer, is_inner_width)]
    factors = [
        key
        for key, number in container.numbers.items()
        if _FACTOR.fullmatch(key) and not TRAINING_ONLY.search(key) and number not in (0, 1)
    ]
    others = sorted(others, key=lambda key: bool(LAYER_PART.fullmatch(key)))
    unread = unread_weights(container)
    return list(dict.fromkeys([*within, *factors, *estimators.beside(layer), *others, *unread]))


def _is_copy(key: str, layer: Layer) -> bool:
    return key.split(".")[-2:-1] == layer.owner.split(".")[-1:]


def _could_matter(key: str, array: Array, layer: Layer, is_inner_width: bool) -> bool:
    holders, (rows, width) = layer.container.holders, layer.shape
    holder = holders[layer.weight.keys[0]]
    if TRAINING_ONLY.search(key.removeprefix(holder)) or not is_floating(array):
        return False
    lengths = [length for length in array.shape if length != 1]
    if not lengths:
        return holders[key] == holder or bool(_FACTOR.fullmatch(key))
    if LAYER_PART.fullmatch(key):
        if not _is_copy(key, layer) and (is_inner_width or array.ndim > 2 or "embed" in key):
            return False
    elif lengths == [width]:
        return holders[key] == holder == layer.owner or bool(_STATISTIC.fullmatch(key))
    return len(lengths) <= 2 and rows in lengths
