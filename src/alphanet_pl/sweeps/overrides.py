"""Command-line overrides: preparing them for Hydra's parser, and expanding those that sweep."""

import itertools
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, Quote, QuotedString
from hydra.errors import HydraException

from alphanet_pl.runs.job_settings import NO_DDP
from alphanet_pl.sweeps.class_values import CLASS_KEYS, split_sweep
from alphanet_pl.system.errors import InputError

_INPUT_PATHS = {"paths.data"} | {
    f"data.{key}" for key in ("features", "classifier", "splits", "names", "classes")
}
_TEXTS = {"hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir", "paths.cache"} | {
    f"data.{key}"
    for key in (
        "name",
        "train",
        "val",
        "test",
        "features_key",
        "labels_key",
        "head_key",
        "part_key",
    )
}
_DISTRIBUTED = re.compile(
    r"\+*(trainer(\.strategy)?=.*(ddp|fsdp|deepspeed).*"
    r"|(trainer\.num_nodes|hydra\.launcher\.(nodes|tasks_per_node))=(?!1$).*)"
)
_WITHOUT_PATTERNS = ("files", "demo", "demo_crt")
# The option that `GROUP=none` or `GROUP=null` selects.
_EMPTY_OPTIONS = {"callbacks": "none", "logger": "local"}


def key_of(override: str) -> str:
    """Return an override's key, without a leading + or ~."""
    return override.partition("=")[0].lstrip("+~")


def prepare_overrides(overrides: Sequence[str], *, multirun: bool) -> list[str]:
    """Rewrite overrides as Hydra needs them.

    Paths are quoted, and what users leave out is added: the + of a preset, and data=files.
    """
    ready = _with_one_name_for_epochs([_prepare(each, multirun) for each in overrides])
    values = {key_of(each): each.partition("=")[2] for each in ready}
    implied = ["data=files"] if "data.features" in values and "data" not in values else []
    return [*implied, *_splits_left_out(values), *ready]


def _splits_left_out(values: dict[str, str]) -> list[str]:
    """Make `data.test=null` skip that split, unless it only resets a preset's file pattern."""
    has_patterns = "experiment" in values or values.get("data", "files") not in _WITHOUT_PATTERNS
    if has_patterns or values.get("data.train") == "null":
        return []
    return [
        f"data.use_{split}=false"
        for split in ("val", "test")
        if values.get(f"data.{split}") == "null" and f"data.use_{split}" not in values
    ]


def _prepare(override: str, multirun: bool) -> str:
    """Rewrite one override so that Hydra's grammar reads it as the user meant it."""
    key, equals, value = override.partition("=")
    if override.startswith("~"):
        return override
    if not equals:
        raise InputError(f"{override!r} is not a command or a KEY=VALUE setting. See --help.")
    if _DISTRIBUTED.fullmatch(override):
        raise InputError(f"{override} is refused. {NO_DDP}.")
    name = key_of(override)
    if key in ("experiment", "sweep"):
        return f"+{override}"
    if name in _EMPTY_OPTIONS and value.lower() in ("none", "null"):
        return f"{name}={_EMPTY_OPTIONS[name]}"
    # Python writes None, and a W&B agent passes that on. As a folder, ~ is the home folder.
    is_folder = name.startswith(("paths.", "hydra.")) or name == "data.features"
    if value in ("None", "null") or (value == "~" and not is_folder):
        return f"{key}=null"
    if name in CLASS_KEYS and not value.startswith(("'", '"', "${")):
        pieces = split_sweep(value) if multirun else [value]
        return f"{key}={','.join('null' if each == 'null' else _quote(each) for each in pieces)}"
    is_list = name == "data.features_key" and re.fullmatch(r"\[.*\]", value)
    if name in _INPUT_PATHS | _TEXTS and value[:1] not in "'\"" and not is_list:
        is_sweep = multirun and key in _INPUT_PATHS and not Path(value).expanduser().exists()
        return f"{key}={','.join(map(_quote, value.split(',') if is_sweep else [value]))}"
    if re.fullmatch(r"[\w.+,-]+", value):
        return f"{key}={','.join('null' if v == 'None' else v for v in value.split(','))}"
    return override


def _with_one_name_for_epochs(overrides: Sequence[str]) -> list[str]:
    values = {key_of(each): each.partition("=")[2] for each in overrides}
    ours, lightnings = values.get("epochs"), values.get("trainer.max_epochs")
    if ours and lightnings and ours != lightnings:
        raise InputError(
            f"epochs={ours} and trainer.max_epochs={lightnings} are one setting. Give one of them."
        )
    return [re.sub(r"^\+*trainer\.max_epochs=", "epochs=", override) for override in overrides]


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def parse_overrides(overrides: Sequence[str]) -> list[Override]:
    """Parse overrides with Hydra's grammar."""
    return [_parse(override) for override in overrides]


@lru_cache(maxsize=1024)
def _parse(override: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException as error:
        raise InputError(
            f"{override!r} cannot be read ({str(error).splitlines()[0]}). Write KEY=VALUE, "
            "and put a value with unusual characters in quotes: \"KEY='VALUE'\"."
        ) from error


def expand_grid(overrides: Sequence[str]) -> tuple[list[list[str]], set[str]]:
    """Return the overrides of each job in a grid, and the keys that are swept."""
    axes, swept = _axes(overrides, _listed_values)
    return [list(job) for job in itertools.product(*axes)], swept


def probe_search_space(overrides: Sequence[str]) -> tuple[list[list[str]], set[str]]:
    """Return a few jobs' overrides that check a search space, and the keys that are swept.

    Between them, the jobs try each choice and both ends of each range.
    """
    axes, swept = _axes(overrides, _outer_values)
    first = [axis[0] for axis in axes]
    others = ((index, value) for index, axis in enumerate(axes) for value in axis[1:])
    return [first, *([*first[:at], value, *first[at + 1 :]] for at, value in others)], swept


def split_off_seeds(overrides: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return a search's overrides without a sweep over `seed`, and an override for each seed."""
    stated = [each for each in parse_overrides(overrides) if each.key_or_group == "seed"]
    if not stated or not stated[-1].is_sweep_override():
        return list(overrides), []
    if stated[-1].is_interval_sweep():
        raise InputError(
            f"{stated[-1].input_line} is not possible: seeds repeat each trial, and are not "
            "searched. List them, as in 'seed=range(3)'."
        )
    grid, _ = expand_grid([str(stated[-1].input_line)])
    return [each for each in overrides if key_of(each) != "seed"], [seed for (seed,) in grid]


def _axes(
    overrides: Sequence[str], values_of: Callable[[Override], list[str]]
) -> tuple[list[list[str]], set[str]]:
    """List the overrides along each axis of a sweep, and the swept keys. The last one wins."""
    axes: dict[str, list[str]] = {}
    for override in parse_overrides(overrides):
        key = override.get_key_element()
        is_sweep = override.is_sweep_override()
        axes[key] = (
            [f"{key}={v}" for v in values_of(override)] if is_sweep else [str(override.input_line)]
        )
        if not axes[key]:
            raise InputError(f"{override.input_line} lists no values. Give some, as in {key}=1,2.")
    return list(axes.values()), {key for key, values in axes.items() if len(values) > 1}


def _listed_values(override: Override) -> list[str]:
    if override.is_interval_sweep():
        raise InputError(
            f"{override.input_line} lists no values. Give some, or search the interval with "
            "hydra/sweeper=optuna."
        )
    try:
        return list(override.sweep_string_iterator())
    except HydraException as error:
        raise InputError(f"{override.input_line} is not possible: list the values.") from error


def _outer_values(override: Override) -> list[str]:
    """List each choice of an override, or the two ends of its range."""
    span = override.value()
    if not isinstance(span, IntervalSweep):
        values = _listed_values(override)
        return values[:1] + values[1:][-1:] if override.is_range_sweep() else values
    start, end = span.start, span.end
    if start is None or end is None or start > end or ("log" in span.tags and start <= 0):
        raise InputError(
            f"{override.input_line} is not possible: start below the end, and above 0 for log."
        )
    # The exact ends of an interval of floats are never drawn.
    inset = 0 if isinstance(start, int) and isinstance(end, int) else (end - start) * 1e-6
    return [str(start + inset), str(end - inset)]
