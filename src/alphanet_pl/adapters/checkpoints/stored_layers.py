"""The linear layers in a checkpoint, and the classes that it lists with them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from alphanet_pl.adapters.checkpoints.forms import PACKED, Form, find_form
from alphanet_pl.core.head import Head
from alphanet_pl.formats.contents import Container, join_key
from alphanet_pl.system.buffers import Array, as_single, is_real
from alphanet_pl.system.errors import InputError, listed

RIDE_SCALE = 30.0
RIDE_EXPERT = re.compile(r"(.*linears)\.(\d+)")
_BIAS_NAMES = {
    "weight": ("bias",),
    "weights": ("biases", "bias"),
    "coef_": ("intercept_",),
    "coef": ("intercept",),
    "W": ("b",),
    "w": ("b",),
    "0": ("1",),
    "arr_0": ("arr_1",),
    "": (),
}
_WEIGHT_KEY = re.compile(
    rf"(|.*?\.)(?:weight_(?:orig|v|v_orig)|parametrizations\.weight\.original\w*|{PACKED}\.0"
    rf"|({'|'.join(_BIAS_NAMES)}))",
    re.DOTALL,
)
_ADAPTER = re.compile(r"(^|\.)lora_?(a|b|up|down|embedding\w*|magnitude\w*)(\.|$)", re.IGNORECASE)
_TRAINING_STATE = re.compile(
    r"optimizer|optim\.|(.*\.)?(optimi[sz]ers?|(lr_)?schedulers?|(grad_|amp_|loss_)scaler)\."
)
LAYER_PART = re.compile(r"(.*\.)?(weight|bias|running_mean|running_var)")
# Entries that are often saved with a model, and play no part in its scores.
TRAINING_ONLY = re.compile(
    r"(^|[._])(loss(es)?|criterion|acc[15]?|accuracy|metrics?|history|epoch|step|lr|rng|callbacks"
    r"|loops|num_batches_tracked|n_averaged|aux[12]|AuxLogits)([._]|$)"
    r"|optimi[sz]er|scheduler|(scaler|amp|Precision\w*)\._?scale$"
)
_NAME_LIST = re.compile(r"(.*\.)?(class_names|classnames|label_names|classes|CLASSES)")
_NAME_BY_ROW = re.compile(r"(.*\.|)(id2label|idx_to_class|idx2label)\.([0-9]{1,9})")
_ROW_BY_NAME = re.compile(r"(.*?\.|)(label2id|class_to_idx|label2idx)\.(.+)")


@dataclass(frozen=True, eq=False)
class Layer:
    """A linear layer in a checkpoint. `name` is the name of its weight, such as "coef_"."""

    container: Container
    # The key of the module, or "" for a bare head.
    owner: str
    name: str
    weight: Form
    bias: Form | None = None
    # The key of the factors by which LWS and MiSLAS multiply each class's score.
    scales: str | None = None

    def __str__(self) -> str:
        return f"{self.container.path}[{self.weight.keys[0]}]"

    @property
    def is_cosine(self) -> bool:
        """Whether it is one of RIDE's experts, which are cosine classifiers."""
        return self.bias is None and bool(RIDE_EXPERT.fullmatch(self.owner))

    @property
    def lacks_bias(self) -> bool:
        """Whether the model's layer has no bias. A bare weight array could be served with one."""
        if self.bias is not None or not self.owner or self.is_cosine:
            return False
        bias = self._read_bias()
        return bias is None or not bias.any()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        rows, columns = np.atleast_2d(self.weight.array).shape
        return (columns, rows) if self.is_cosine else (rows, columns)

    @property
    def keys(self) -> list[str]:
        """The keys that `head` accounts for, including a pickled module's cached weight."""
        own = (*self.weight.keys, *(self.bias.keys if self.bias else ()))
        cached = join_key(self.owner, self.name), *self._bias_keys[:1]
        return [*own, *cached, *([self.scales] if self.scales else [])]

    @property
    def _bias_keys(self) -> list[str]:
        return [join_key(self.owner, name) for name in _BIAS_NAMES[self.name]]

    def factors(self) -> Tensor:
        """Read the factor on each class's score, which is 1 for a layer without scales."""
        if self.scales is None:
            return torch.ones(self.shape[0], dtype=torch.float32, device="cpu")
        return as_single(self.container.arrays[self.scales]).flatten()

    def head(self) -> Head:
        """Read the layer as a plain weight and bias that give its scores."""
        self._refuse_adapters()
        weight = np.atleast_2d(self.weight.read().numpy())
        if self.is_cosine:
            head = Head.from_arrays(weight.T, None, str(self))
            return Head(RIDE_SCALE * functional.normalize(head.weight), head.bias)
        head = Head.from_arrays(weight, self._read_bias(), str(self))
        if self.scales:
            scales = Head.from_arrays(weight, self.factors().numpy(), str(self)).bias
            return Head(head.weight * scales[:, None], head.bias * scales)
        return head

    def _read_bias(self) -> Array | None:
        rows = self.shape[0]
        if self.bias:
            bias = self.bias.read().numpy()
            if bias.ndim == 0:
                return np.full(rows, bias)
            return bias.reshape(rows) if bias.shape in ((1, rows), (rows, 1)) else bias
        for key in self._bias_keys:
            self.container.require(key)
            if key in self.container.arrays:
                return self.container.arrays[key]
            # `"bias": True` is a setting of the layer.
            if isinstance(number := self.container.numbers.get(key), float):
                return np.full(rows, number)
        return None

    def _refuse_adapters(self) -> None:
        """Refuse a layer with a LoRA adapter, since a checkpoint does not record its scale."""
        wrapper = self.owner.removesuffix("base_layer")
        is_wrapped = wrapper != self.owner
        prefix = wrapper if is_wrapped else join_key(self.owner, "")
        adapters = [
            key
            for key in self.container.arrays
            if key.startswith(prefix)
            and key not in self.keys
            and (is_wrapped or _ADAPTER.match(key.removeprefix(prefix)))
        ]
        if adapters:
            raise InputError(
                f"{self} has an adapter, {listed(adapters, 2)}, whose effect on the scores the "
                "file does not state. Merge it into the weight (in PEFT, merge_and_unload) and "
                "save the model again."
            )


def model_arrays(container: Container) -> dict[str, Array]:
    """Return a checkpoint's arrays without those of its optimiser and scheduler."""
    return {k: array for k, array in container.arrays.items() if not _TRAINING_STATE.match(k)}


def find_layers(container: Container) -> list[Layer]:
    """Find every linear layer in a checkpoint."""
    arrays = model_arrays(container)
    learned_norms = [key for key in arrays if key.rpartition(".")[2] == "learned_norm"]
    matches = (_WEIGHT_KEY.fullmatch(key) for key in arrays if not _ADAPTER.search(key))
    found = dict.fromkeys((m[1], "weight" if m[2] is None else m[2]) for m in matches if m)
    layers = []
    for prefix, name in found:
        weight = find_form(container, prefix, name)
        # scikit-learn's ridge classifier keeps the one row of two classes as a vector.
        if weight is None or weight.array.ndim not in ((1, 2) if name == "coef_" else (2,)):
            continue
        biases = (find_form(container, prefix, each) for each in _BIAS_NAMES[name])
        owner, rows = prefix.removesuffix("."), len(np.atleast_2d(weight.array))
        own_scales = [prefix + "scales", owner.removesuffix("fc") + "scales"]
        fitting = [
            key
            for key in own_scales + (learned_norms if len(learned_norms) == 1 else [])
            if key in arrays and arrays[key].shape in ((rows,), (1, rows)) and is_real(arrays[key])
        ]
        bias, scales = next(filter(None, biases), None), next(iter(fitting), None)
        layers.append(Layer(container, owner, name, weight, bias, scales))
    return layers


def find_unread_weights(container: Container) -> list[str]:
    """Find the keys that are named like a weight and whose values could not be read."""
    found = (_WEIGHT_KEY.fullmatch(key) for key in container.unread)
    return [
        match[0]
        for match in found
        if match and match[2] not in ("", "0") and not _TRAINING_STATE.match(match[0])
    ]


def find_class_labels(layer: Layer, count: int) -> Array | None:
    """Find the label of each row, as scikit-learn's `classes_` gives it."""
    arrays = layer.container.arrays
    for owner in (layer.owner, join_key(layer.owner, "_label_binarizer"), ""):
        for name in ("classes_", "classes"):
            labels = arrays.get(join_key(owner, name))
            if labels is not None and labels.shape in ((count,), (count, 1)):
                return labels
    return None


def find_class_names(container: Container, count: int) -> list[str] | None:
    """Find a name for each row, if all the file's lists of that length agree."""
    tables: dict[str, dict[float, str]] = {}
    for key, name in container.texts.items():
        if found := _NAME_BY_ROW.fullmatch(key):
            tables.setdefault(found[1] + found[2], {})[int(found[3])] = name
    for key, row in container.numbers.items():
        if found := _ROW_BY_NAME.fullmatch(key):
            tables.setdefault(found[1] + found[2], {})[row] = found[3]
    for key, array in container.arrays.items():
        is_list = _NAME_LIST.fullmatch(key) and array.shape == (count,)
        if is_list and all(isinstance(name, str) for name in array):
            tables[key] = dict(enumerate(map(str, array)))
    orders = {tuple(names) for table in tables.values() if (names := order_by_row(table, count))}
    return list(orders.pop()) if len(orders) == 1 else None


def order_by_row(names: Mapping[float, str], count: int) -> list[str] | None:
    """List the names in row order, if every row has one."""
    return [names[row] for row in range(count)] if set(names) == set(range(count)) else None
