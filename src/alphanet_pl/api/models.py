"""`correct_model`, for a live model and its data."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

from alphanet_pl.adapters.models.calls import Unpack
from alphanet_pl.adapters.models.model_reader import ModelReader
from alphanet_pl.api.calling import ByClass, Inputs, Labels, Method, Request, TaskName, as_library
from alphanet_pl.api.extraction import Descriptions, ReadingOptions, read_model
from alphanet_pl.api.result import Correction, build_correction
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Shard
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective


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
    class_prior: ByClass | None = None,
    class_weight: ByClass | None = None,
    min_recall: Mapping[Any, float] | None = None,
    new_classes: Literal["add"] | None = None,
    class_map: Mapping[Any, Any] | None = None,
    keep_classes: Labels | None = None,
    counts: Any = None,
    task: TaskName | None = None,
    processor: Any = None,
    descriptions: Descriptions | None = None,
    copy: bool = True,
    head: str | None = None,
    unpack: Unpack | None = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    loader_batch_size: int = 64,
    memory_gb: float = 2.0,
    progress: bool = True,
    classes: Labels | None = None,
    groups: Any = None,
    few: Labels | None = None,
    few_below: int = FEW_BELOW,
    many_above: int = MANY_ABOVE,
    val_from_test: float = 0.0,
    seed: int = 0,
    device: str = "auto",
    **settings: Any,
) -> tuple[Any, Correction]:
    """Correct the rare classes of a trained PyTorch classifier, by replacing its last layer.

    The model runs once over each split, on its own device. If the labels are one a token or pixel,
    each labelled position is a sample. The arguments that are not listed are those of `correct`.

    Args:
        model: a module whose scores come from an `nn.Linear` or a 1×1 convolution; or a
            transformers Trainer or pipeline, a SetFit model or a fastai Learner.
        train: a DataLoader, a Dataset, a DataFrame or an `(inputs, labels)` pair; or a DatasetDict
            or a LightningDataModule, for all three splits. A Trainer brings its own. Each sample is
            read once, whatever the loader's sampler. Pass None if you have only `val`.
        val: the same, of samples that the model was not trained on.
        test: the same, for evaluation only.
        objective: as for `correct`, but for tokens and pixels the default is f1_macro.
        task: as for `correct`. It is also multilabel if the model ends in a sigmoid for each class,
            or its config has `problem_type="multi_label_classification"`.
        processor: for raw inputs: a tokenizer, an image processor, an audio feature extractor, or a
            function from one input to a tensor.
        descriptions: for a text model, "names" or a dict from label to text. Each text goes
            through the model, and counts for its class as much as validation data supports.
        copy: False corrects the model in place, for one that fits in memory only once.
        head: the name of the layer that gives the scores, if it is not found automatically.
        unpack: from a batch to `(inputs, labels)`, if a batch is neither such a pair nor a dict
            with `labels`. A tuple or a dict of inputs is spread over the model's arguments.
        collate_fn: from a Dataset's samples to a batch, if they need more than padding.
        loader_batch_size: the batch size, unless a DataLoader or a Trainer has its own.
        memory_gb: features beyond this go to a temporary file.
        progress: whether a split that takes over two seconds shows a bar.

    Returns:
        The corrected model, in eval mode, and the `Correction` of its head. For a Trainer or a
        Learner that is its model; a pipeline or a SetFit model comes back as one. If classes were
        added, merged or retired, its last layer and its config have the new ones.

    Raises:
        InputError: with what is wrong and how to fix it. The model is then as it was.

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
    arguments = locals()
    with as_library():
        request, options = Request.from_arguments(arguments), ReadingOptions.among(arguments)
        live = read_model(model, (train, val, test), options, request, copy=copy, will_correct=True)
        reader = live.reader
        outcome = request.outcome(live.bundle.with_notes(*live.hints))
        inputs = Inputs(type(reader.model).__name__, extract_pool=partial(_pool_features, reader))
        correction = build_correction(outcome, request.method, request.choices, inputs)
        stored = Head(correction.weight, correction.bias)
        changed = None if live.bundle.changes is None else live.bundle.classes
        network = reader.corrected(stored, changed, live.bundle.task)
        return live.opened.rewrap(network, changed), correction


def _pool_features(reader: ModelReader, pool: Any) -> Features | None:
    features = reader.pool_features(pool)
    return None if features is None else Features([Shard(features, "pool")])
