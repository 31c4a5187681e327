"""`correct_model`, for a PyTorch model and its data."""

from dataclasses import replace
from typing import Any, TypeVar, cast

from pydantic import Field
from torch import nn

from alphanet_pl.api.calling import Inputs, Labels, Method, Request, as_library, bundle_of
from alphanet_pl.api.result import Correction, build_correction
from alphanet_pl.bundle.bundle import PARTS
from alphanet_pl.bundle.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.heads.models.batches import Unpack, sources_of
from alphanet_pl.heads.models.extraction import ModelReader
from alphanet_pl.heads.models.layers import Layer, as_stored
from alphanet_pl.runs.outcome import Outcome
from alphanet_pl.system.errors import explained_by
from alphanet_pl.system.settings import Settings

Model = TypeVar("Model", bound=nn.Module)


class _Reading(Settings):
    loader_batch_size: int = Field(ge=1)
    memory_gb: float = Field(ge=0)


def correct_model(
    model: Model,
    train: Any,
    val: Any = None,
    test: Any = None,
    *,
    method: Method = "stack",
    objective: Objective | None = None,
    budget: float | None = None,
    base_budget: float | None = None,
    head: str | None = None,
    unpack: Unpack | None = None,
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
) -> tuple[Model, Correction]:
    """A corrected copy of a classifier, in eval mode, and the `Correction` of its head.

    The model runs once over each part, on its own device, and is not changed. The arguments that
    are not listed are those of `correct`.

    Args:
        model: a module whose scores come from an `nn.Linear` or a 1×1 convolution.
        train: a DataLoader, a Dataset or an `(inputs, labels)` pair. A batch is `(inputs, labels)`
            or a dict with `labels`. Each sample is read once, whatever the loader's sampler.
        val: the same, of samples that the model was not trained on.
        test: the same, for measuring only.
        head: the name of the layer that gives the scores, if it is not to be found by watching.
        unpack: from a batch to `(inputs, labels)`, for batches of any other form. A tuple or a
            dict of inputs is spread over the model's arguments.
        loader_batch_size: for a Dataset or a pair.
        memory_gb: features beyond this go to a temporary file.
        progress: whether a part that takes over two seconds shows a bar.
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
        reading = _Reading.parse({"loader_batch_size": loader_batch_size, "memory_gb": memory_gb})
        given = zip(PARTS, (train, val, test), strict=True)
        parts = {part: each for part, each in given if each is not None or part == "train"}
        sources, seed = sources_of(parts, reading.loader_batch_size), request.choices.seed
        reader = ModelReader(model, head, unpack, int(reading.memory_gb * 2**30))
        # The small parts come first, so that a fault in one shows early.
        read = {part: reader.read(sources[part], part, seed, progress) for part in reversed(parts)}

        found, names = reader.found, _class_names(reader)
        if classes is None and read["train"][1].dtype.kind in "OSU":
            classes = names
        pairs, linear = tuple(map(read.get, PARTS)), (found.head.weight, found.head.bias)
        with explained_by(
            note for note in reader.notes if note.startswith(("The head is", "Item"))
        ):
            bundle = bundle_of(linear, pairs, classes, few, request.data, request.resources)
        if classes is None and names:
            bundle = replace(bundle, classes=replace(bundle.classes, names=names))
        outcome = _rounded(request.outcome(bundle.with_notes(*reader.notes)), found.layer)
        inputs = Inputs(type(reader.model).__name__)
        correction = build_correction(outcome, request.method, request.choices, inputs)
        return cast(Model, reader.corrected(outcome.fit.head, seed)), correction


def _class_names(reader: ModelReader) -> list[str] | None:
    """A transformers model knows them, unless they are its placeholders."""
    by_row = getattr(getattr(reader.model, "config", None), "id2label", None)
    rows = range(max(2, reader.found.head.classes))
    if not isinstance(by_row, dict) or by_row.keys() != {*rows} or by_row[0] == "LABEL_0":
        return None
    return [str(by_row[row]) for row in rows]


def _rounded(outcome: Outcome, layer: Layer) -> Outcome:
    """Report the head that a half-precision model will hold, and not the one that was fitted."""
    if layer.weight.dtype.itemsize >= 4:
        return outcome
    note = (
        f"The head was rounded to the model's {str(layer.weight.dtype).removeprefix('torch.')}. "
        "The model also rounds its scores, so a few close samples may fall otherwise there."
    )
    fit = outcome.fit
    rounded = replace(fit, head=as_stored(fit.head, layer), notes=[*fit.notes, note])
    return replace(outcome, fit=rounded)
