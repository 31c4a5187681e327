"""Folders that Hugging Face's `save_pretrained` writes. transformers is not needed to read them."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from alphanet_pl.adapters.checkpoints.stored_layers import order_by_row
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.formats.containers import open_container, refuse_unsupported
from alphanet_pl.formats.contents import Container
from alphanet_pl.system.buffers import map_file
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.limits import MAX_TEXT_BYTES, check_limit

CONFIG = "config.json"
SETFIT_CONFIG = "config_setfit.json"
MULTILABEL_PROBLEM = "multi_label_classification"
_INDEX = ".index.json"
# In order of preference. The first is SetFit's head, which it saves apart from its body.
_WEIGHTS = (
    "model_head.pkl",
    "adapter_model.safetensors",
    "adapter_model.bin",
    "model.safetensors",
    f"model.safetensors{_INDEX}",
    "pytorch_model.bin",
    f"pytorch_model.bin{_INDEX}",
)


@dataclass(frozen=True)
class Config:
    """What a folder's config files say about its classifier."""

    class_names: list[str] | None
    architectures: list[str]
    setfit_labels: list[str] | None = None
    task: str | None = None


def find_weight_files(folder: Path) -> list[Path]:
    """Find each copy of a folder's weights: its one file, or the index of its shards."""
    found = [folder / name for name in _WEIGHTS if (folder / name).is_file()]
    if not found:
        for path in sorted(folder.iterdir()):
            refuse_unsupported(path)
        raise InputError(
            f"{folder} is a folder without {listed(_WEIGHTS[3:])}. Give a checkpoint file, or a "
            "folder that save_pretrained wrote."
        )
    return found


def list_shards(weights: Path) -> list[Path]:
    """List the files that an index names. Any other file is its own only shard."""
    if not weights.name.endswith(_INDEX):
        return [weights]
    weight_map = read_json_object(weights).get("weight_map")
    names = list(weight_map.values()) if isinstance(weight_map, dict) else []
    if not names or not all(isinstance(n, str) and Path(n).name == n for n in names):
        raise InputError(
            f"{weights} has no weight_map that names files in its folder. Save the model again."
        )
    return [weights.parent / name for name in sorted(set(names))]


def list_source_files(folder: Path) -> list[Path]:
    """List the files that reading a folder's head depends on."""
    weights = find_weight_files(folder)[0]
    config = [folder / name for name in (CONFIG, SETFIT_CONFIG) if (folder / name).is_file()]
    return list(dict.fromkeys([*config, weights, *list_shards(weights)]))


def open_weights(weights: Path) -> Container:
    """Open all the shards of one copy of the weights as one container."""
    whole = Container(weights.parent)
    for path in list_shards(weights):
        shard = open_container(path)
        whole.files |= dict.fromkeys(shard.arrays, path)
        whole.code_names += shard.code_names
        for table in ("arrays", "texts", "numbers", "unread", "classes", "holders"):
            getattr(whole, table).update(getattr(shard, table))
    return whole


def read_config(folder: Path) -> Config:
    """Read a folder's config, and refuse a model that is not a classifier."""
    path = folder / CONFIG
    if (folder / _WEIGHTS[0]).is_file():
        # A SetFit folder's config.json describes only the body.
        path = folder / SETFIT_CONFIG
        labels = read_json_object(path).get("labels") if path.is_file() else None
        return Config(None, [], list(map(str, labels)) if isinstance(labels, list) else None)
    config = read_json_object(path) if path.is_file() else {}
    names, problem = _class_names(config, path), config.get("problem_type")
    if problem != "regression" and (len(names) if names else config.get("num_labels")) == 1:
        # One logit with a sigmoid tells two classes apart, and its name is not that of either.
        names, problem = None, None
    if problem not in (None, "single_label_classification", MULTILABEL_PROBLEM):
        raise InputError(
            f"{path} describes a model for {str(problem)[:40]} (see its problem_type). Only a "
            "classifier can be corrected."
        )
    architectures = config.get("architectures")
    architectures = list(map(str, architectures)) if isinstance(architectures, list) else []
    task = MULTILABEL.name if problem == MULTILABEL_PROBLEM else None
    return Config(names, architectures, task=task)


def _class_names(config: dict[str, Any], path: Path) -> list[str] | None:
    table = config.get("id2label")
    if table is None:
        # timm's own folders have a list instead.
        names = config.get("label_names")
        return list(map(str, names)) if isinstance(names, list) and names else None
    if isinstance(table, dict) and all(row.isdecimal() and len(row) < 10 for row in table):
        names = order_by_row({int(row): str(name) for row, name in table.items()}, len(table))
        if names:
            return names
    raise InputError(f"{path}: id2label does not name the rows 0, 1, 2 and so on. Correct it.")


def read_json_object(path: Path) -> dict[str, Any]:
    """Read one of a folder's JSON files."""
    buffer = map_file(path)
    check_limit(path, "bytes", len(buffer), MAX_TEXT_BYTES)
    try:
        content = json.loads(bytes(buffer))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). Save the model again.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a JSON object. Save the model again.")
    return content
