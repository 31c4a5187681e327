"""What AlphaNet adds to Lightning's checkpoints, and the migration of earlier formats.

The frozen head is kept as the hyperparameter `data`, so that `load_from_checkpoint` passes it to
any subclass. A checkpoint never holds code. For a user's own network or constraint it holds the
outputs instead, which are enough to evaluate and export the corrected head.
"""

import logging
import math
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from alphanet_pl.alphanet.frozen_head import FrozenHead
from alphanet_pl.alphanet.hyperparameters import OBJECTIVE, validation_columns
from alphanet_pl.core.task import SINGLE_LABEL
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.trainer import AtomicCheckpointIO

log = logging.getLogger(__name__)

FORMAT = 3
KEY = "alphanet"
# The module's arguments that are not plain values.
UNSAVED_ARGUMENTS = ("data", "network", "neighbours", "constraint", "metrics")
_BEST_EPOCH = "BestEpoch"
_READ_ERRORS = (
    *(zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError),
    *(KeyError, OSError, EOFError, ValueError, TypeError),
)


class StoredOutputs(nn.Module):
    """Stands in for a user's network or constraint when a checkpoint is loaded without it."""

    outputs: Tensor

    def __init__(self, outputs: Float[Tensor, "rare k"]) -> None:
        super().__init__()
        self.register_buffer("outputs", outputs)

    def forward(self, inputs: object) -> Float[Tensor, "rare k"]:
        """Return the stored outputs."""
        return self.outputs


def extend(
    checkpoint: dict[str, Any], frozen: FrozenHead, own_parts: Mapping[str, Tensor | None]
) -> None:
    """Add the frozen head to a checkpoint, and the names and outputs of the user's own parts."""
    arguments = checkpoint.get("hyper_parameters", {})
    plain = {name: value for name, value in arguments.items() if name not in UNSAVED_ARGUMENTS}
    checkpoint["hyper_parameters"] = plain | {"data": frozen.as_dict()}
    checkpoint[KEY] = {"format": FORMAT, "head": frozen.digest, "own_parts": dict(own_parts)}


def add_stand_ins(
    module: Any, checkpoint: dict[str, Any], own_parts: set[str], is_resuming: bool
) -> None:
    """Replace each part of the user's that the checkpoint had and the module lacks by its outputs.

    `own_parts` names the parts that the module was given. Stored outputs can neither be trained
    nor applied to another head, so those cases are refused.
    """
    for name, outputs in checkpoint[KEY]["own_parts"].items():
        if name in own_parts and not isinstance(getattr(module, name), StoredOutputs):
            continue
        if is_resuming or checkpoint[KEY]["head"] != module.frozen.digest:
            raise _code_needed(name)
        if outputs is not None:
            state = checkpoint["state_dict"].items()
            others = {key: value for key, value in state if not key.startswith(f"{name}.")}
            checkpoint["state_dict"] = others | {f"{name}.outputs": outputs}
            setattr(module, name, StoredOutputs(torch.empty_like(outputs, device=module.device)))


def require_no_stand_ins(module: nn.Module) -> None:
    """Refuse to train a module that was loaded without its own network or constraint."""
    for name, part in module.named_children():
        if isinstance(part, StoredOutputs):
            raise _code_needed(name)


def _code_needed(part: str) -> InputError:
    return InputError(
        f"The checkpoint was trained with your own {part}, whose code it does not hold. To train "
        f"it further or apply it to other data, pass {part}= again."
    )


def find_resumable(path: Path | None) -> Path | None:
    """Return `path` if it holds a checkpoint that training can resume from.

    A damaged one is ignored, since starting again gives the same result.
    """
    if path is None or not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        checkpoint = AtomicCheckpointIO().load_checkpoint(path)
        version, epochs = checkpoint[KEY]["format"], checkpoint["epoch"] + 1
    except _READ_ERRORS:
        log.warning(f"{path} is damaged or holds more than plain values, so training starts again.")
        return None
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, from a later alphanet_pl. Upgrade it.")
    log.info(f"Resuming after epoch {epochs}.")
    return path


def migrate(checkpoint: dict[str, Any]) -> None:
    """Bring a checkpoint to the present format, in place."""
    version = checkpoint[KEY]["format"]
    if version > FORMAT:
        raise InputError(f"The checkpoint has format {version}, from a later alphanet_pl. Upgrade.")
    for step in (_from_format_1, _from_format_2)[version - 1 :]:
        step(checkpoint)


def _from_format_1(checkpoint: dict[str, Any]) -> None:
    """Migrate format 1, which kept the best epoch in the module and did not count steps."""
    old = checkpoint[KEY]
    history, best = old["history"], old["best_epoch"]
    if "val_overall" in history[0]:
        columns = validation_columns(SINGLE_LABEL)
        history = [row | {name: row.get(name) for name in columns} for row in history]
    checkpoint["callbacks"][_BEST_EPOCH] = {
        "history": history,
        "epoch": best,
        "figure": history[best - 1]["val_overall"] if best else -math.inf,
        "weights": {f"network.{name}": value for name, value in old["best_network"].items()},
    }
    # SGD keeps no count of its steps, which then start again from 0.
    steps = int(checkpoint["optimizer_states"][0]["state"].get(0, {}).get("step", 0))
    loop = checkpoint["loops"]["fit_loop"]
    progress = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"]
    progress["total"] = {"ready": steps, "completed": steps}
    checkpoint["global_step"] = loop["epoch_loop.state_dict"]["_batches_that_stepped"] = steps
    checkpoint[KEY] = {"format": 2, "outputs": None}


def _from_format_2(checkpoint: dict[str, Any]) -> None:
    """Migrate format 2, which named only an own network, and kept less of the best epoch."""
    outputs = checkpoint[KEY].pop("outputs")
    checkpoint[KEY] |= {"format": 3, "own_parts": {} if outputs is None else {"network": outputs}}
    if best := checkpoint.get("callbacks", {}).get(_BEST_EPOCH):
        best |= {"metrics": {OBJECTIVE: best.pop("figure")}, "trials": None}
