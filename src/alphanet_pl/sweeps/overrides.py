"""Command-line overrides, made ready for Hydra's parser."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from alphanet_pl.runs.settings import NO_DDP
from alphanet_pl.system.errors import InputError

_INPUT_PATHS = {"paths.data"} | {
    f"data.{key}" for key in ("features", "classifier", "splits", "names", "classes")
}
_TEXTS = {"hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir", "paths.cache"} | {
    f"data.{key}"
    for key in ("name", "train", "val", "test", "features_key", "labels_key", "head_key")
}
_DISTRIBUTED = re.compile(
    r"\+*(trainer(\.strategy)?=.*(ddp|fsdp|deepspeed).*"
    r"|(trainer\.num_nodes|hydra\.launcher\.(nodes|tasks_per_node))=(?!1$).*)"
)


def prepared(overrides: Sequence[str], *, multirun: bool) -> list[str]:
    """Quote paths, and add what users leave out: the + of a preset, and data=files."""
    ready = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not override.startswith("~"):
            raise InputError(f"{override!r} is not a command or a KEY=VALUE setting. See --help.")
        if _DISTRIBUTED.fullmatch(override):
            raise InputError(f"{override} is refused. {NO_DDP}.")
        if key in ("experiment", "sweep"):
            override = f"+{override}"
        elif (
            key.lstrip("+") in _INPUT_PATHS | _TEXTS and value != "null" and value[:1] not in "'\""
        ):
            is_sweep = multirun and key in _INPUT_PATHS and not Path(value).expanduser().exists()
            override = f"{key}={','.join(map(quoted, value.split(',') if is_sweep else [value]))}"
        ready.append(override)
    keys = {override.partition("=")[0] for override in ready}
    ready = _with_one_name_for_epochs(ready)
    return ["data=files", *ready] if "data.features" in keys and "data" not in keys else ready


def _with_one_name_for_epochs(overrides: Sequence[str]) -> list[str]:
    last = {key.lstrip("+"): value for key, _, value in (o.partition("=") for o in overrides)}
    ours, lightnings = last.get("epochs"), last.get("trainer.max_epochs")
    if ours and lightnings and ours != lightnings:
        raise InputError(
            f"epochs={ours} and trainer.max_epochs={lightnings} are one setting. Give one of them."
        )
    return [re.sub(r"^\+*trainer\.max_epochs=", "epochs=", override) for override in overrides]


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def parsed(overrides: Sequence[str]) -> list[Override]:
    parser, results = OverridesParser.create(), []
    for override in overrides:
        try:
            results.extend(parser.parse_overrides([override]))
        except HydraException as error:
            raise InputError(
                f"{override!r} cannot be read ({str(error).splitlines()[0]}). Write KEY=VALUE, "
                "and put a value with unusual characters in quotes: \"KEY='VALUE'\"."
            ) from error
    return results


def expanded(overrides: Sequence[str]) -> tuple[list[list[str]], set[str]]:
    """Each job's overrides, and the keys that are swept. A later override replaces an earlier."""
    axes: dict[str, list[str]] = {}
    for override in parsed(overrides):
        key = override.get_key_element()
        if override.is_discrete_sweep():
            axes[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
        else:
            axes[key] = [str(override.input_line)]
        if not axes[key] or (override.is_sweep_override() and not override.is_discrete_sweep()):
            raise InputError(f"{override.input_line} lists no values. Give some, as in {key}=1,2.")
    swept = {key for key, values in axes.items() if len(values) > 1}
    return [list(job) for job in itertools.product(*axes.values())], swept
