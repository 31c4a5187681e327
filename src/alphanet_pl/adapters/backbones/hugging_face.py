"""Loading a transformers classifier by its folder or its name, without running code of its own."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import torch

from alphanet_pl.adapters.backbones.backbone import Backbone
from alphanet_pl.adapters.checkpoints.pretrained import MULTILABEL_PROBLEM
from alphanet_pl.adapters.given import GivenHead
from alphanet_pl.adapters.models.model_reader import ModelReader
from alphanet_pl.core.storage import HeadStorage
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.system.errors import InputError, import_extra, listed

log = logging.getLogger(__name__)

Modality = Literal["texts", "images"]
_AUTO_CLASSES = {
    "texts": ("AutoModelForSequenceClassification", "AutoTokenizer", "tokenizer_config.json"),
    "images": ("AutoModelForImageClassification", "AutoImageProcessor", "preprocessor_config.json"),
}
_IN_PYTHON = "load it yourself and pass it to alphanet_pl.extract"


def load_hugging_face(
    location: str,
    modality: Modality,
    sample: Any,
    device: torch.device,
    *,
    processor_location: str | None = None,
    head_name: str | None = None,
    batch_size: int = 64,
) -> Backbone:
    """Load a transformers classifier with its tokenizer or image processor.

    Args:
        location: a folder that `save_pretrained` wrote, or a name on the hub.
        modality: what the model reads.
        sample: any text or image. The model is run on it to find the head.
        device: where the model runs.
        processor_location: where the tokenizer or image processor is, if not with the model.
        head_name: the layer that gives the scores, if the user named it.
        batch_size: the most samples in one forward pass.
    """
    transformers = import_extra("transformers", "transformers")
    with _quiet(transformers):
        model = _load_model(transformers, _expand(location), modality)
        processor = _load_processor(transformers, _expand(processor_location or location), modality)
    weights = (each.flatten().view(torch.uint8) for each in model.state_dict().values())
    settings = processor.get_vocab() if modality == "texts" else processor.to_dict()
    identity = (*weights, sorted(settings.items()))
    reader = ModelReader(
        model.to(device), head=head_name, processor=processor, batch_size=batch_size
    )
    reader.features_of([sample])
    layer, is_single = reader.found.layer, reader.found.head.classes == 1
    is_multilabel = model.config.problem_type == MULTILABEL_PROBLEM and not is_single
    length = reader.collator.max_length if modality == "texts" else None
    cut = f", and cut at {length:,} tokens" if length else ""
    return Backbone(
        reader,
        GivenHead(reader.head, "the model", names=reader.class_names),
        HeadStorage(layer.weight.dtype, single_logit=is_single, has_bias=layer.bias is not None),
        identity,
        f"prepared by the model's {type(processor).__name__}{cut}",
        task=MULTILABEL.name if is_multilabel else None,
    )


def _expand(location: str) -> str:
    path = Path(location).expanduser()
    if path.is_dir():
        return str(path)
    if path.exists() or path.is_absolute() or location.startswith(".") or location.count("/") > 1:
        raise InputError(f"{location} is not a folder. Give the one that save_pretrained wrote.")
    return location


@contextmanager
def _quiet(transformers: Any) -> Iterator[None]:
    """Hide the library's report of missing weights, which we turn into an error."""
    output = transformers.logging
    level, had_bars = output.get_verbosity(), output.is_progress_bar_enabled()
    output.set_verbosity_error()
    output.disable_progress_bar()
    try:
        yield
    finally:
        output.set_verbosity(level)
        if had_bars:
            output.enable_progress_bar()


@contextmanager
def _explained(location: str, what: str, fix: str) -> Iterator[None]:
    """Turn any failure to load `what` into one clear message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    # The library, the hub's client and the readers of weights each raise their own kinds.
    except Exception as error:
        where = (
            location
            if Path(location).is_dir()
            else f"{location} is not a folder, and on the hub it"
        )
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)[:300]
        raise InputError(f"{where} has no {what} that can be loaded ({cause}). {fix}") from error


def _load_model(transformers: Any, location: str, modality: Modality) -> Any:
    if Path(location, "adapter_config.json").exists():
        raise InputError(
            f"{location} holds a PEFT adapter, which does not record the whole model. Save "
            f"model.merge_and_unload() in a folder of its own, or {_IN_PYTHON}."
        )
    auto_class = _AUTO_CLASSES[modality][0]
    fix = "Give the folder that save_pretrained wrote."
    with _explained(location, "config.json", fix):
        stored = transformers.PretrainedConfig.get_config_dict(location)[0]
    if not stored:
        raise InputError(f"{location} has no config.json. {fix}")
    _refuse_own_code(location, stored, auto_class)
    with _explained(location, f"classifier of {modality}", fix):
        model, loading = getattr(transformers, auto_class).from_pretrained(
            location, trust_remote_code=False, output_loading_info=True
        )
    built, saved = type(model).__name__, stored.get("architectures")
    if missing := sorted(loading["missing_keys"]):
        raise InputError(
            f"{location} has no weights for {listed(missing, 3)}, so it is not a trained "
            f"classifier of {modality}. Give the folder of a fine-tuned {built}."
        )
    if saved and built not in saved:
        raise InputError(
            f"{location} holds a {listed(saved)}, which may compute differently from the {built} "
            f"that this command builds. To use that class, {_IN_PYTHON}."
        )
    if unused := sorted(loading["unexpected_keys"]):
        log.warning(
            f"{location} also holds {listed(unused, 6)}, which a {built} does not use. If your "
            "model's scores depend on any of that, ours differ."
        )
    return model.eval()


def _refuse_own_code(location: str, config: Mapping[str, Any], auto_class: str) -> None:
    """Refuse a config that names its own code, as transformers might use another class."""
    own = config.get("auto_map") or {}
    # Older tokenizers have a bare list here.
    own = own if isinstance(own, Mapping) else {auto_class: own}
    code = [own[name] for name in (auto_class, "AutoConfig") if name in own]
    if code := code or [*_find_kernels(config)]:
        raise InputError(
            f"{location} needs code of its own ({listed(code, 2)}), which this command never runs. "
            f"If you trust that code, {_IN_PYTHON}."
        )


def _find_kernels(config: Mapping[str, Any]) -> Iterator[object]:
    """Yield the kernel repositories that a config names, which transformers would import."""
    for key, value in config.items():
        if "_implementation" in key and "/" in str(value):
            yield value
        elif isinstance(value, Mapping):
            yield from _find_kernels(value)


def _load_processor(transformers: Any, location: str, modality: Modality) -> Any:
    what = "tokenizer" if modality == "texts" else "image processor"
    fix = f"Save the {what} there, or say where it is with --processor FOLDER_OR_NAME."
    _, auto_class, config_name = _AUTO_CLASSES[modality]
    with _explained(location, what, fix):
        with suppress(OSError):
            config = Path(transformers.utils.cached_file(location, config_name) or "")
            _refuse_own_code(location, json.loads(config.read_bytes()), auto_class)
        processor = getattr(transformers, auto_class).from_pretrained(
            location, trust_remote_code=False
        )
    # Where its files are absent, transformers makes a tokenizer that knows no word.
    if modality == "texts" and len(processor) <= len(processor.all_special_tokens) + 1:
        raise InputError(f"{location} has no tokenizer. {fix}")
    return processor
