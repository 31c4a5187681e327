"""`correct_model`, for a live model and its data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from alphanet_pl.api.calling import Inputs, Labels, Method, Request, as_library
from alphanet_pl.api.extraction import ReadingOptions, read_model
from alphanet_pl.api.result import Correction, build_correction
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.heads.candidates import expand_binary_head
from alphanet_pl.heads.models.calls import Unpack
from alphanet_pl.heads.models.layers import Layer, as_layer_rows
from alphanet_pl.runs.outcome import Outcome
from alphanet_pl.system.errors import InputError


def correct_model(
    model: Any,
    train: Any = None,
    val: Any = None,
    test: Any = None,
    *,
    method: Method = "stack",
    objective: Objective | None = None,
    budget: float | None = None,
    base_budget: float | None = None,
    processor: Any = None,
    copy: bool = True,
    head: str | None = None,
    unpack: Unpack | None = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    loader_batch_size: int = 64,
    memory_gb: float = 2.0,
    progress: bool = True,
    classes: Labels | None = None,
    few: Labels | None = None,
    few_below: int = FEW_BELOW,
    many_above: int = MANY_ABOVE,
    val_from_test: float = 0.0,
    seed: int = 0,
    device: str = "auto",
    **settings: Any,
) -> tuple[Any, Correction]:
    """Correct the rare classes of a trained PyTorch classifier, by replacing its last layer.

    The model runs once over each part, on its own device. If the labels are one a token or pixel,
    each labelled position is a sample. The arguments that are not listed are those of `correct`.

    Args:
        model: a module whose scores come from an `nn.Linear` or a 1×1 convolution; or a
            transformers Trainer or pipeline, a SetFit model or a fastai Learner.
        train: a DataLoader, a Dataset, a DataFrame or an `(inputs, labels)` pair; or a DatasetDict
            or a LightningDataModule, for all three parts. A Trainer brings its own. Each sample is
            read once, whatever the loader's sampler.
        val: the same, of samples that the model was not trained on.
        test: the same, for measuring only.
        objective: as for `correct`, but for tokens and pixels the default is f1_macro.
        processor: for raw text or images: a tokenizer, an image processor, or a function from one
            input to a tensor.
        copy: False corrects the model in place, for one that fits in memory only once.
        head: the name of the layer that gives the scores, if it is not to be found by watching.
        unpack: from a batch to `(inputs, labels)`, if a batch is neither such a pair nor a dict
            with `labels`. A tuple or a dict of inputs is spread over the model's arguments.
        collate_fn: from a Dataset's samples to a batch, if they need more than padding.
        loader_batch_size: for anything but a DataLoader.
        memory_gb: features beyond this go to a temporary file.
        progress: whether a part that takes over two seconds shows a bar.

    Returns:
        The corrected model, in eval mode, and the `Correction` of its head. For a Trainer or a
        Learner that is its model; a pipeline or a SetFit model comes back as one.

    Raises:
        InputError: with what is wrong and how to mend it. The model is then as it was.

    Example:
        >>> import torch
        >>> labels = torch.tensor([0] * 60 + [1] * 6)
        >>> inputs = torch.eye(2)[labels] + torch.linspace(0, 0.2, 132).reshape(66, 2)
        >>> model = torch.nn.Linear(2, 2)
        >>> model.weight.data, model.bias.data = torch.eye(2), torch.tensor([2.0, 0.0])
        >>> model(inputs[-1]).argmax()  # The rare class is never predicted.
        tensor(0)
        >>> new_model, fixed = correct_model(model, (inputs, labels))
        >>> new_model(inputs[-1]).argmax()
        tensor(1)
    """
    with as_library():
        request = Request.parse(
            method,
            settings,
            device,
            objective=objective,
            budget=budget,
            base_budget=base_budget,
            seed=seed,
            few_below=few_below,
            many_above=many_above,
            val_from_test=val_from_test,
        )
        options = ReadingOptions.parse(
            {"loader_batch_size": loader_batch_size, "memory_gb": memory_gb, "progress": progress}
        )
        stated = {"processor": processor, "collate_fn": collate_fn, "head": head, "unpack": unpack}
        parts, seed = (train, val, test), request.choices.seed
        live = read_model(
            model, parts, options, seed, classes, stated, copy=copy, will_correct=True
        )
        if live.reader.is_per_position and objective is None:
            choices = request.choices.model_copy(update={"objective": "f1_macro"})
            request = replace(request, choices=choices)
        bundle = request.bundle(replace(live.given, few=few))
        outcome = _rounded(request.outcome(bundle), live.reader.found.layer)
        inputs = Inputs(type(live.reader.model).__name__)
        correction = build_correction(outcome, request.method, request.choices, inputs)
        return live.opened.rewrap(live.reader.corrected(outcome.fit.head)), correction


def _rounded(outcome: Outcome, layer: Layer) -> Outcome:
    """Report the head that a half-precision model will hold, and not the one that was fitted."""
    if layer.weight.dtype.itemsize >= 4:
        return outcome
    note = (
        f"The head was rounded to the model's {str(layer.weight.dtype).removeprefix('torch.')}. "
        "The model also rounds its scores, so a few close samples may fall otherwise there."
    )
    fit, dtype = outcome.fit, layer.weight.dtype
    own = as_layer_rows(fit.head, layer)
    head = Head(own.weight.to(dtype).float(), own.bias.to(dtype).float())
    if not (head.weight.isfinite().all() and head.bias.isfinite().all()):
        raise InputError(f"The correction overflows the head's {dtype}. Give model.float().")
    rounded = replace(fit, head=expand_binary_head(head), notes=[*fit.notes, note])
    return replace(outcome, fit=rounded)
