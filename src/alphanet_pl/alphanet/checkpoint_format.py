"""What AlphaNet adds to Lightning's checkpoint, and the migration of earlier formats.

Format 2 keeps the frozen head as the hyperparameter `data`, so that `load_from_checkpoint` hands
it to any subclass. For a user's network it also keeps the outputs, which load without its code.
"""

import logging
import math
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from alphanet_pl.alphanet.callbacks import BestEpoch
from alphanet_pl.alphanet.frozen_head import FrozenHead
from alphanet_pl.alphanet.hyperparameters import VALIDATION_COLUMNS
from alphanet_pl.alphanet.network import StoredOutputs
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.trainer import AtomicCheckpointIO

log = logging.getLogger(__name__)

FORMAT = 2
KEY = "alphanet"
NETWORK_NEEDED = (
    "The checkpoint holds the weights of a network of your own, but not its code. To train it "
    "further or apply it to other data, pass network= again."
)
_DAMAGE = (
    *(zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError),
    *(KeyError, OSError, EOFError, ValueError, TypeError),
)


def add_frozen_head(checkpoint: dict[str, Any], frozen: FrozenHead, outputs: Tensor | None) -> None:
    """Put the frozen head, and the outputs of a user's network, into a checkpoint."""
    stated = checkpoint.get("hyper_parameters", {})
    stated.pop("network", None)
    checkpoint["hyper_parameters"] = stated | {"data": frozen.plain()}
    checkpoint[KEY] = {"format": FORMAT, "outputs": outputs, "head": frozen.digest}


def substitute_outputs(
    checkpoint: dict[str, Any], frozen: FrozenHead, is_resuming: bool
) -> StoredOutputs | None:
    """If the checkpoint is of a user's network, put that network's outputs in its place."""
    outputs = checkpoint[KEY]["outputs"]
    if outputs is None:
        return None
    if is_resuming or checkpoint[KEY]["head"] != frozen.digest:
        raise InputError(NETWORK_NEEDED)
    state = {k: v for k, v in checkpoint["state_dict"].items() if not k.startswith("network.")}
    checkpoint["state_dict"] = state | {"network.outputs": outputs}
    return StoredOutputs(torch.empty_like(outputs))


def migrate(checkpoint: dict[str, Any]) -> None:
    """Bring a checkpoint to the present format, in place."""
    version = checkpoint[KEY]["format"]
    if version > FORMAT:
        raise InputError(f"The checkpoint has format {version}, from a later alphanet_pl. Upgrade.")
    if version == 1:
        _from_format_1(checkpoint)


def _from_format_1(checkpoint: dict[str, Any]) -> None:
    """It kept the best epoch in the module, measured only top-1, and counted no steps."""
    old = checkpoint[KEY]
    history, best = old["history"], old["best_epoch"]
    if "val_overall" in history[0]:
        history = [row | {name: row.get(name) for name in VALIDATION_COLUMNS} for row in history]
    checkpoint["callbacks"][BestEpoch.__qualname__] = {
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
    checkpoint[KEY] = {"format": FORMAT, "outputs": None}


def find_resumable(path: Path | None) -> Path | None:
    """Return `path` if training can go on from it. Starting again gives the same result, later."""
    if path is None or not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        checkpoint = AtomicCheckpointIO().load_checkpoint(path)
        version, epochs = checkpoint[KEY]["format"], checkpoint["epoch"] + 1
    except _DAMAGE:
        log.warning(f"{path} is damaged or holds more than plain values, so training starts again.")
        return None
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, from a later alphanet_pl. Upgrade it.")
    log.info(f"Resuming after epoch {epochs}.")
    return path
