"""The settings of the network and its inputs that a training script saved with the checkpoint.

timm's and torchvision's scripts, and the many derived from them, save their arguments as `args`.
timm's `save_for_hf` writes a config.json beside the weights.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import AliasChoices, BaseModel, BeforeValidator, Field, ValidationError

from alphanet_pl.formats.contents import Container
from alphanet_pl.system.errors import InputError

# These would make timm read other files, or download.
_FORBIDDEN = re.compile(r"pretrained.*|checkpoint_path|cache_dir")
_FLAGS = {
    **dict.fromkeys(("val_crop_size", "input_size", "img_size"), "--crop"),
    **dict.fromkeys(("val_resize_size", "crop_pct", "eval_crop_ratio"), "--resize"),
    **dict.fromkeys(("mean", "std"), "--statistics"),
}
_SIZE_NAME = re.compile(r"(.*\.)?(img_size|image_size|input_size|crop_size|resolution)")


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


_Side = Annotated[int, Field(gt=0, le=10_000)]
_Shape = Annotated[tuple[_Side, _Side], BeforeValidator(lambda v: (_as_list(v) * 2)[-2:])]
_Share = Annotated[float, Field(ge=0, le=1)]
_Colour = Annotated[
    tuple[_Share, _Share, _Share],
    BeforeValidator(lambda v: v if len(_as_list(v)) > 1 else _as_list(v) * 3),
]


def _called(*names: str) -> Any:
    return Field(None, validation_alias=AliasChoices(*names))


class RecordedInputs(BaseModel):
    """The evaluation transform, under each script's names. `shape` is a height and a width."""

    shape: _Shape | None = _called("val_crop_size", "input_size", "img_size")
    resize: _Side | None = _called("val_resize_size")
    crop_share: Annotated[float, Field(gt=0)] | None = _called("crop_pct", "eval_crop_ratio")
    crop_mode: Literal["center", "squash", "border"] | None = None
    interpolation: Literal["nearest", "bilinear", "bicubic", "box", "hamming", "lanczos"] | None = (
        None
    )
    mean: _Colour | None = None
    deviation: _Colour | None = _called("std")


@dataclass(frozen=True)
class Recorded:
    """A checkpoint's record of its training.

    Attributes:
        source: where the record is, for messages.
        model: the architecture's name.
        model_arguments: what timm's `create_model` was given, such as the pooling.
        inputs: the evaluation transform.
        other_sizes: image sizes under unfamiliar keys, which only lead to a warning.
    """

    source: str = ""
    model: str | None = None
    model_arguments: dict[str, Any] = field(default_factory=dict)
    inputs: RecordedInputs = field(default_factory=RecordedInputs)
    other_sizes: dict[str, float] = field(default_factory=dict)


def read_recorded(container: Container, stated: set[str]) -> Recorded:
    """Read a checkpoint's record of its training. `stated` are the flags that overrule it."""
    small = {key: each.tolist() for key, each in container.arrays.items() if 0 < each.size <= 16}
    values: dict[str, Any] = {**container.texts, **container.numbers, **small}
    source, arguments = f"{container.path}[args]", _entries_under(values, "args.")
    model_arguments = _entries_under(arguments, "model_kwargs.")
    for key in container.unread:
        if key.startswith("args.model_kwargs."):
            container.require(key)
    if not arguments and (config := _read_timm_config(container)):
        source, tag = str(container.path.with_name("config.json")), config["pretrained_cfg"]
        arguments = tag | {"model": config["architecture"], "gp": config.get("global_pool")}
        model_arguments = dict(config.get("model_args") or {})
    for name, key in (("global_pool", "gp"), ("bn_eps", "bn_eps")):
        model_arguments |= {} if arguments.get(key) is None else {name: arguments[key]}
    model_arguments = {k: v for k, v in model_arguments.items() if not _FORBIDDEN.fullmatch(k)}

    model = arguments.get("model")
    sizes = {key: size for key, size in container.numbers.items() if _SIZE_NAME.fullmatch(key)}
    if not arguments.get("input_size") and "img_size" in model_arguments:
        arguments["img_size"] = arguments.get("img_size") or model_arguments["img_size"]
    inputs = _parse_inputs(arguments, source, stated)
    return Recorded(
        source,
        model if isinstance(model, str) else None,
        model_arguments,
        inputs,
        {} if inputs.shape or "--crop" in stated else sizes,
    )


def _entries_under(values: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): v for key, v in values.items() if key.startswith(prefix)}


def _read_timm_config(container: Container) -> dict[str, Any] | None:
    if container.path.name not in ("model.safetensors", "pytorch_model.bin"):
        return None
    with suppress(OSError, ValueError):
        config = json.loads(container.path.with_name("config.json").read_bytes())
        if "architecture" in config and isinstance(config.get("pretrained_cfg"), dict):
            return dict(config)
    return None


def _parse_inputs(arguments: dict[str, Any], source: str, stated: set[str]) -> RecordedInputs:
    given = {key: value for key, value in arguments.items() if value not in (None, "")}
    try:
        return RecordedInputs.model_validate(given)
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        if (flag := _FLAGS.get(key)) in stated:
            return _parse_inputs(given | {key: None}, source, stated)
        fix = f"State it with {flag}" if flag else "Give the model itself to alphanet_pl.extract"
        raise InputError(
            f"{source} records {key}={given[key]!r}, which cannot be applied to images. {fix}."
        ) from error
