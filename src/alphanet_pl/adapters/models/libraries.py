"""Other libraries' objects that hold a model or its data: Trainers, pipelines, data modules.

None of these libraries is imported. Objects are recognised by the names of their classes.
"""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alphanet_pl.adapters.models.calls import LABEL_KEYS
from alphanet_pl.adapters.models.collation import PipelineProcessor
from alphanet_pl.adapters.models.layers import OTHER_WAYS
from alphanet_pl.adapters.objects.estimators import read_head
from alphanet_pl.core.bundle import SPLITS
from alphanet_pl.core.classes import Classes
from alphanet_pl.system.errors import InputError, listed

_SPLIT_NAMES = {
    "train": ("train", "training"),
    "val": ("validation", "val", "valid", "dev", "eval"),
    "test": ("test",),
}


@dataclass
class ModelAndData:
    """A network and its splits, taken out of the objects that the user passed.

    Attributes:
        keeps_columns: whether a Trainer keeps the columns that the model does not take.
        labels: the label of each row of the head, if the holder knows them.
        names: the name of each row of the head, if the holder knows them.
        rewrap: turns the corrected network into the kind of object that the user passed. It is also
            given the classes, if they have changed.
    """

    network: Any
    splits: dict[str, Any] = field(default_factory=dict)
    processor: Any = None
    collate_fn: Callable[[list[Any]], Any] | None = None
    keeps_columns: bool | None = None
    datamodule: Any = None
    trainer: Any = None
    pipeline: PipelineProcessor | None = None
    labels: Sequence[Any] | None = None
    names: Sequence[str] | None = None
    notes: list[str] = field(default_factory=list)
    rewrap: Callable[[nn.Module, Classes | None], Any] = lambda network, classes: network

    def label_name(self) -> str | None:
        """Return the key under which a Trainer's batches have their labels, if it names one."""
        names = [] if self.trainer is None else self.trainer.label_names
        usual = [name for name in names if name in LABEL_KEYS]
        if len(names) > 1 and len(usual) != 1:
            raise InputError(
                f"The Trainer has several label_names ({listed(names)}). Say which the head "
                "predicts with unpack=lambda batch: (inputs, labels)."
            )
        return next(iter(usual or names), None)


def open_model(model: Any, splits: Sequence[Any], in_place: bool) -> ModelAndData:
    """Unpack the first four arguments of `correct_model`. Explicit splits take precedence."""
    opened = _open_holder(model, in_place)
    train, *others = splits
    stated = {
        split: each for split, each in zip(SPLITS[1:], others, strict=True) if each is not None
    }
    if train is None and "train" not in opened.splits and _is_a(model, "LightningModule"):
        train = model
    if _is_a(train, "LightningDataModule") or (train is model and train is not None):
        opened.splits |= _loaders_of(train, [p for p in SPLITS if p not in stated], opened.notes)
        opened.datamodule = train
    elif _is_a(train, "DataLoaders", "fastai"):
        opened.splits |= dict(zip(SPLITS, train.loaders, strict=False))
    elif isinstance(train, Mapping):
        opened.splits |= _splits_of(train, opened.notes)
    elif train is not None:
        opened.splits["train"] = train
    opened.splits |= stated
    if not {"train", "val"} & opened.splits.keys():
        raise InputError(
            "There is no training or validation data. Give a DataLoader, a Dataset or an "
            "(inputs, labels) pair as train=, or as val= if the model has not seen those samples."
        )
    opened.splits = {split: opened.splits[split] for split in SPLITS if split in opened.splits}
    return opened


def _is_a(value: Any, name: str, library: str = "") -> bool:
    kinds = type(value).__mro__
    return any(each.__name__ == name and each.__module__.startswith(library) for each in kinds)


def _open_holder(model: Any, in_place: bool) -> ModelAndData:
    if isinstance(model, str | os.PathLike):
        raise InputError(
            "The model is a name or a path. Pass the model itself, as from "
            f"AutoModelForSequenceClassification.from_pretrained({os.fspath(model)!r}) or the "
            "class for its task, and its tokenizer or image processor as processor=."
        )
    if _is_a(model, "Trainer", "transformers"):
        return _open_trainer(model)
    if _is_a(model, "Pipeline", "transformers"):
        return _open_pipeline(model, in_place)
    if _is_a(model, "SetFitModel"):
        return _open_setfit(model, in_place)
    if _is_a(model, "Learner", "fastai"):
        return ModelAndData(model.model, dict(zip(SPLITS, model.dls.loaders, strict=False)))
    if _is_a(model, "Trainer"):
        inner = "trainer.model" if _is_a(model, "Trainer", "setfit") else "the module it trained"
        raise InputError(f"Of this kind of Trainer, pass {inner}, and then the data.")
    return ModelAndData(model)


def _open_trainer(trainer: Any) -> ModelAndData:
    val = trainer.eval_dataset
    opened = ModelAndData(
        trainer.model,
        processor=trainer.processing_class or getattr(trainer.data_collator, "tokenizer", None),
        collate_fn=trainer.data_collator,
        keeps_columns=not trainer.args.remove_unused_columns,
        trainer=trainer,
    )
    if isinstance(val, Mapping) and val:
        name = next((name for name in _SPLIT_NAMES["val"] if name in val), next(iter(val)))
        opened.notes.append(f"Of the Trainer's evaluation sets, {name!r} is the validation data.")
        val = val[name]
    held = {"train": trainer.train_dataset, "val": val}
    opened.splits = {split: each for split, each in held.items() if each is not None}
    return opened


def _open_pipeline(pipeline: Any, in_place: bool) -> ModelAndData:
    def rewrap(network: nn.Module, classes: Classes | None) -> Any:
        new = pipeline if in_place else copy.copy(pipeline)
        new.model = network
        return new

    kinds = ("Text", "Image", "Audio")
    if any(_is_a(pipeline, f"{kind}ClassificationPipeline") for kind in kinds):
        own = PipelineProcessor(pipeline)
        return ModelAndData(pipeline.model, processor=own, pipeline=own, rewrap=rewrap)
    # The other pipelines cannot align words or pixels with their labels.
    is_text = pipeline.model.main_input_name == "input_ids"
    processor = pipeline.tokenizer if is_text else pipeline.image_processor
    return ModelAndData(pipeline.model, processor=processor, rewrap=rewrap)


class SetFitNetwork(nn.Module):
    """A SetFit model as a network from texts to scores. Copies of it share the model's body."""

    takes_text = True

    def __init__(self, encode: Callable[[list[str]], Any], weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.encode = encode
        self.model_head = nn.Linear(weight.shape[1], len(weight), device="meta")
        self.model_head.load_state_dict({"weight": weight, "bias": bias}, assign=True)

    def forward(self, text: Sequence[str]) -> Tensor:
        """Embed the texts and score them."""
        embeddings = torch.as_tensor(self.encode(list(text)))
        return self.model_head(embeddings.to(self.model_head.weight))


def _open_setfit(model: Any, in_place: bool) -> ModelAndData:
    own = model.model_head
    if model.multi_target_strategy or not (hasattr(own, "coef_") or hasattr(own, "linear")):
        raise InputError(
            "Only a SetFit model that is trained, has a linear head and gives each text one class "
            f"can be corrected. {OTHER_WAYS}"
        )
    is_torch = isinstance(own, nn.Module)
    head, scale = read_head(own.linear if is_torch else own), 1.0
    labels, names = None, model.labels
    if is_torch:
        scale = own.temperature + own.eps
    else:
        labels = own.classes_.tolist()
        names = (
            [names[int(row)] for row in labels]
            if names and own.classes_.dtype.kind in "iu"
            else None
        )

    def rewrap(network: Any, classes: Classes | None) -> Any:
        new = model if in_place else copy.deepcopy(model)
        weight, bias = (scale * each.detach() for each in network.model_head.parameters())
        layer = new.model_head.linear if is_torch else None
        if len(weight) == 2 and (layer is None or len(layer.weight) == 1):
            weight, bias = weight.diff(dim=0), bias.diff()
        if layer is None:
            new.model_head.coef_ = weight.numpy().astype(own.coef_.dtype)
            new.model_head.intercept_ = bias.numpy().astype(own.coef_.dtype)
        else:
            layer.weight.data = weight.to(layer.weight)
            layer.bias = nn.Parameter(bias.to(layer.weight))
            layer.out_features = new.model_head.out_features = len(weight)
        if classes is not None:
            # SetFit looks a prediction up in `labels` if it is a number.
            new.labels = [*classes.names] if model.labels else None
            are_rows = model.labels and isinstance(classes.labels[0], int)
            if layer is None:
                new.model_head.classes_ = np.array(
                    range(len(classes)) if are_rows else classes.labels
                )
        return new

    network = SetFitNetwork(
        lambda texts: model.encode(texts, show_progress_bar=False),
        head.weight / scale,
        head.bias / scale,
    )
    return ModelAndData(network, labels=labels, names=names, rewrap=rewrap)


def _splits_of(splits: Mapping[Any, Any], notes: list[str]) -> dict[str, Any]:
    """Pick the splits from a DatasetDict, or from any dict of data sets or loaders."""
    keys = {
        split: key
        for split, names in _SPLIT_NAMES.items()
        if (key := next((k for n in names for k in splits if str(k).lower() == n), None))
    }
    if not {"train", "val"} & keys.keys():
        raise InputError(
            f"The data is a dict of {listed(splits)}, and has no 'train' or 'val'. Give the "
            "splits one by one, each a DataLoader, a Dataset or an (inputs, labels) pair."
        )
    if unused := [repr(str(key)) for key in splits if key not in keys.values()]:
        notes.append(f"These splits were not used: {listed(unused)}. Pass one as val= or test=.")
    return {split: splits[key] for split, key in keys.items()}


def _loaders_of(owner: Any, splits: Sequence[str], notes: list[str]) -> dict[str, Any]:
    """Collect the loaders that a LightningDataModule or a LightningModule defines."""
    owner, loaders = copy.copy(owner), {}
    stages: set[str] = set()
    for split in splits:
        method = getattr(owner, f"{split}_dataloader")
        if method.__module__.startswith(
            ("lightning.pytorch.core.hooks", "pytorch_lightning.core.h")
        ):
            continue
        # `setup` may split the data at random, so it is called only if it has not been yet.
        try:
            loader = method()
            is_ready = getattr(loader, "dataset", loader) is not None
        except (AttributeError, TypeError, KeyError):
            is_ready = False
        stage = "test" if split == "test" else "fit"
        if not is_ready and stage not in stages:
            if not stages:
                owner.prepare_data()
            stages.add(stage)
            owner.setup(stage)
            if stage == "fit":
                notes.append(
                    "The data was set up anew. If setup splits it at random, without a seed of its "
                    "own, the validation samples are not those that training held out."
                )
        loader = loader if is_ready else method()
        several = [*loader.values()] if isinstance(loader, Mapping) else loader
        if isinstance(several, list | tuple) and all(hasattr(each, "dataset") for each in several):
            if len(several) > 1:
                raise InputError(
                    f"{split}_dataloader gives {len(several)} loaders. Pass one as {split}=."
                )
            loader = several[0] if several else None
        if loader is not None:
            loaders[split] = loader
    return loaders
