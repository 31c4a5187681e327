"""The classes that a checkpoint lists beside its head."""

import re
from collections.abc import Mapping

from alphanet_pl.files.checkpoints.layers import Layer
from alphanet_pl.files.formats.contents import Container, joined
from alphanet_pl.system.buffers import Array

_NAME_LIST = re.compile(r"(.*\.)?(class_names|classnames|label_names|classes|CLASSES)")
_NAME_BY_ROW = re.compile(r"(.*\.|)(id2label|idx_to_class|idx2label)\.([0-9]{1,9})")
_ROW_BY_NAME = re.compile(r"(.*?\.|)(label2id|class_to_idx|label2idx)\.(.+)")


def class_labels(layer: Layer, count: int) -> Array | None:
    """The label of each row, as scikit-learn's `classes_` gives it."""
    arrays = layer.container.arrays
    for owner in (layer.owner, joined(layer.owner, "_label_binarizer"), ""):
        for name in ("classes_", "classes"):
            labels = arrays.get(joined(owner, name))
            if labels is not None and labels.shape in ((count,), (count, 1)):
                return labels
    return None


def class_names(container: Container, count: int) -> list[str] | None:
    """A name for each row, if all the lists of that length in the file agree."""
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
    orders = {tuple(names) for table in tables.values() if (names := in_row_order(table, count))}
    return list(orders.pop()) if len(orders) == 1 else None


def in_row_order(names: Mapping[float, str], count: int) -> list[str] | None:
    return [names[row] for row in range(count)] if set(names) == set(range(count)) else None
