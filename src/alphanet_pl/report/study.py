"""Finished runs, grouped by data set and then by settings."""

import json
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.core.classes import Classes
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.report.metric import WEIGHTED, Metric
from alphanet_pl.runs.folder import METRICS, Run, is_multilabel, run_folders, unfinished_reason
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

BASELINE, ALPHANET = "baseline", "alphanet"
_MAX_VALUE_LENGTH = 60
# Runs that differ only in these are repetitions of one setting.
_NOT_SETTINGS = ("seed", "keep_scores")
_WEIGHT_OPTIONS = ("class_prior", "class_weight")
_SHARED_OPTIONS = ("budget", "base_budget", "objective", *_WEIGHT_OPTIONS, "min_recall")
_LEADING_KEYS = ("method", "metric", "rho", "k", *_SHARED_OPTIONS)


@dataclass(frozen=True, eq=False)
class Setting:
    """A method with its hyperparameters.

    Attributes:
        values: the method's name and its hyperparameters.
        runs: one run for each seed.
        superseded: older runs of the same seeds, which are not counted.
    """

    values: dict[str, Any]
    runs: Sequence[Run]
    superseded: Sequence[Run] = ()

    @property
    def method(self) -> str:
        """The method's name, or "baseline" for the uncorrected head."""
        return self.values["method"]

    @property
    def side(self) -> str:
        """The key under which runs store this setting's metrics."""
        return BASELINE if self.method == BASELINE else "result"

    def measure(self, metric: Metric, split: str) -> Array:
        """Return a metric's value for each seed, with NaN where a run does not have it."""
        return np.array([metric.read(run, split, self.side) for run in self.runs])

    def mean(self, metric: Metric, split: str) -> float:
        """Return a metric's mean over seeds, rounded so that equal results compare equal."""
        return round(float(self.measure(metric, split).mean()), 10)

    def describe(self, keys: Iterable[str]) -> str:
        """Format the values of some keys as overrides, such as "rho=0.5 k=3"."""
        shown = (k for k in keys if k != "method" and self.values.get(k) is not None)
        return " ".join(f"{key}={format_briefly(self.values[key])}" for key in shown)

    @cached_property
    def overridden_keys(self) -> list[str]:
        """The keys whose values differ from the method's defaults."""
        defaults = _default_values(self.method)
        return [k for k, v in self.values.items() if k != "method" and v != defaults.get(k)]


@dataclass(frozen=True, eq=False)
class Study:
    """All the settings that were run on one data set."""

    name: str
    settings: Sequence[Setting]

    @cached_property
    def runs(self) -> list[Run]:
        """The runs of all settings."""
        return [run for setting in self.settings for run in setting.runs]

    @cached_property
    def first(self) -> Run:
        """A run from which to read what all runs share. Later releases store more metrics."""
        return max(self.runs, key=lambda run: len(run.results()))

    @cached_property
    def baseline(self) -> Setting:
        """The uncorrected head, as a setting with one run."""
        return Setting({"method": BASELINE}, [self.first])

    @cached_property
    def by_method(self) -> dict[str, list[Setting]]:
        """The settings of each method."""
        settings = defaultdict(list)
        for setting in self.settings:
            settings[setting.method].append(setting)
        return dict(settings)

    @property
    def split(self) -> str:
        """The split that is reported: "test", or "val" if there is only validation data."""
        return self.first.part or "test"

    @property
    def split_name(self) -> str:
        """The reported split as a sentence names it: "test" or "validation"."""
        return SPLIT_NAMES[self.split]

    @property
    def is_evaluated(self) -> bool:
        """Whether there was any validation or test data."""
        return self.first.part is not None

    @property
    def is_multilabel(self) -> bool:
        """Whether a sample can have several labels."""
        return is_multilabel(self.first.metrics)

    @property
    def counts_are_estimated(self) -> bool:
        """Whether the class sizes were estimated from the head, for lack of training data."""
        return self.first.metrics.get("counts") == "estimated"

    @property
    def noun(self) -> str:
        """The word for one of the head's outputs in this task."""
        return "label" if self.is_multilabel else "class"

    @property
    def nouns(self) -> str:
        """The plural of `noun`."""
        return "labels" if self.is_multilabel else "classes"

    @property
    def classes(self) -> Classes:
        """The classes, in the order of the head's rows."""
        return self.first.manifest.classes

    @cached_property
    def groups(self) -> Array:
        """Each class's group: few, medium or many."""
        return np.array(self.first.manifest.splits.groups)

    @cached_property
    def is_few(self) -> Array:
        """A mask of the rare classes."""
        return self.groups == "few"

    def has(self, metric: Metric) -> bool:
        """Return whether the reported split has a value for a metric."""
        # Runs with different class weights do not measure the same thing.
        if metric.name in WEIGHTED and {*_WEIGHT_OPTIONS} & {*find_varying_keys(self.settings)}:
            return False
        return not np.isnan(metric.read(self.first, self.split))

    def name_setting(self, setting: Setting) -> str:
        """Name a setting by its method and the overrides that reproduce it."""
        return f"{setting.method} {self.describe_setting(setting)}".strip()

    def describe_setting(self, setting: Setting) -> str:
        """Format the values that were swept for a setting's method, and any other overrides."""
        swept = find_varying_keys(self.by_method.get(setting.method, []))
        return setting.describe(dict.fromkeys([*swept, *setting.overridden_keys]))

    def matching(self, wanted: Mapping[str, str]) -> list[Setting]:
        """Return the settings that have the values given with --focus."""
        found = [
            setting
            for setting in self.settings
            if all(_matches(setting.values.get(k), v) for k, v in wanted.items() if k != "data")
        ]
        if not found:
            asked = " ".join(f"{key}={value}" for key, value in wanted.items())
            raise InputError(
                f"No run on {self.name} has {asked}. Change --focus; the runs are: "
                f"{listed(map(self.name_setting, self.settings))}."
            )
        return found

    def find_setting(self, run: Run) -> Setting | None:
        """Find the setting that a run belongs to."""
        wanted = _key(run.settings, without=_NOT_SETTINGS)
        return next((s for s in self.settings if _key(s.values) == wanted), None)

    def find_sweep(self, over: str, *also: str) -> list[Setting]:
        """Find the largest set of AlphaNet settings that differ only in `over` and in `also`."""
        families = defaultdict(list)
        for setting in self.by_method.get(ALPHANET, []):
            families[_key(setting.values, without=(over, *also))].append(setting)
        return choose_largest_sweep(
            family for family in families.values() if over in find_varying_keys(family)
        )

    def find_k_sweep(self) -> list[Setting]:
        """Find the settings at each ρ and distance for which several values of k were run."""
        family = self.find_sweep("k", "rho", "metric")
        sizes = Counter(_key(setting.values, without=("k",)) for setting in family)
        return [s for s in family if sizes[_key(s.values, without=("k",))] > 1]


def collect_studies(*roots: Path) -> tuple[list[Study], dict[str, str]]:
    """Read all runs below some folders. Also return, for each job without a result, the reason."""
    # A pattern such as runs/* also matches files, and the folders may overlap.
    searched = [root for root in roots if not root.is_file()] or roots
    folders = {each.resolve(): each for root in searched for each in run_folders(root)}
    runs, unfinished = [], {}
    for folder in folders.values():
        try:
            if (folder / METRICS).exists():
                runs.append(Run.open(folder))
                continue
            reason = unfinished_reason(folder)
        except InputError as error:
            reason = f"unreadable: {error}"
        unfinished[str(folder.relative_to(roots[0]) if len(roots) == 1 else folder)] = reason
    if not runs:
        reasons = listed((f"{name} ({reason})" for name, reason in unfinished.items()), 3)
        advice = (
            f"Unfinished: {reasons}. Run them again."
            if unfinished
            else "Give the folder of a run or a sweep."
        )
        raise InputError(f"There is no finished run in {listed(roots, 3)}. {advice}")
    return group_runs(runs), unfinished


def filter_studies(studies: Sequence[Study], wanted: Mapping[str, str]) -> list[Study]:
    """Keep only the data set named by `--focus data=NAME`, if that was given."""
    found = [study for study in studies if wanted.get("data") in (None, study.name)]
    if not found:
        raise InputError(
            f"No run has data={wanted['data']}. Choose from {listed(s.name for s in studies)}."
        )
    return found


def group_runs(runs: Iterable[Run]) -> list[Study]:
    """Group runs by the fingerprint of their data, and then by all settings except the seed."""
    tree: dict[object, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        # Two imbalance ratios can leave the same rows, and are still reported separately.
        data = run.metrics["fingerprint"], run.metrics["data"].get("imbalance")
        tree[data][_key(run.settings, without=_NOT_SETTINGS)].append(run)
    studies = []
    for by_setting in tree.values():
        settings = [_make_setting(json.loads(key), each) for key, each in by_setting.items()]
        settings.sort(key=_setting_order)
        studies.append(Study(settings[0].runs[0].metrics["data"]["name"], settings))
    named = [replace(study, name=_name_data_set(study, studies)) for study in studies]
    names = [study.name for study in named]
    unique = [
        replace(study, name=f"{study.name} #{study.first.metrics['fingerprint'][:6]}")
        if names.count(study.name) > 1
        else study
        for study in named
    ]
    return sorted(unique, key=lambda study: _natural_order(study.name))


def _make_setting(values: dict[str, Any], runs: list[Run]) -> Setting:
    """Build a setting from its runs. If a seed was run twice, only the later run counts."""
    if len({run.settings["seed"] for run in runs}) < len(runs):
        runs = sorted(runs, key=lambda run: (run.folder / METRICS).stat().st_mtime)
    latest = {run.settings["seed"]: run for run in runs}
    superseded = [run for run in runs if latest[run.settings["seed"]] is not run]
    return Setting(values, [latest[seed] for seed in sorted(latest)], superseded)


def _name_data_set(study: Study, studies: Sequence[Study]) -> str:
    """Extend a data set's name with its imbalance, and with what sets it apart from namesakes."""
    own = study.first.metrics["data"]
    namesakes = [
        data
        for other in studies
        if other.name == study.name
        and (data := other.first.metrics["data"]).get("imbalance") == own.get("imbalance")
    ]
    marks = []
    for key, value in own.items():
        values = [data.get(key) for data in namesakes]
        if key == "imbalance" or any(each != value for each in values):
            marks.append(f"{key}={_shorten(value, values)}")
    return f"{study.name} ({', '.join(marks)})" if marks else study.name


def _shorten(value: Any, others: Sequence[Any]) -> str:
    """Format a value. From a path, drop the leading folders that all the others share."""
    if not all(isinstance(each, str) for each in others):
        return format_briefly(value)
    columns = zip(*(each.split("/")[:-1] for each in others), strict=False)
    shared = sum(1 for _ in takewhile(lambda names: len(set(names)) == 1, columns))
    return "/".join(value.split("/")[shared:])


def find_varying_keys(settings: Sequence[Setting]) -> list[str]:
    """Find the keys whose values differ between settings of the same method.

    The list starts with "method" if there are several methods.
    """
    keys = dict.fromkeys([*_LEADING_KEYS, *(key for setting in settings for key in setting.values)])
    first = {setting.method: setting.values for setting in reversed(settings)}

    def varies(key: str) -> bool:
        if key == "method" or key in _SHARED_OPTIONS:
            return any(s.values.get(key) != settings[0].values.get(key) for s in settings)
        return any(s.values.get(key) != first[s.method].get(key) for s in settings)

    return [key for key in keys if varies(key)]


def choose_largest_sweep(sweeps: Iterable[list[Setting]]) -> list[Setting]:
    """Choose the sweep with the most settings. Ties go to the one nearest to the defaults."""
    return max(
        sweeps,
        key=lambda sweep: (len(sweep), -min(len(each.overridden_keys) for each in sweep)),
        default=[],
    )


def describe_shared_overrides(settings: Sequence[Setting]) -> str:
    """Return a sentence for a caption that lists the overrides common to all settings, if any."""
    first = settings[0]
    shared = [
        f"{key}={format_briefly(first.values[key])}"
        for key in first.overridden_keys
        if all(setting.values.get(key) == first.values[key] for setting in settings)
    ]
    return f" All runs use {', '.join(shared)}." if shared else ""


def format_value(value: Any) -> str:
    """Format a setting's value roughly as it is typed in an override."""
    if isinstance(value, dict) and "_target_" not in value:
        return f"{{{','.join(f'{k}:{format_value(v)}' for k, v in value.items())}}}"
    if isinstance(value, dict):
        rest = ",".join(f"{k}={format_value(v)}" for k, v in value.items() if k != "_target_")
        return f"{str(value['_target_']).rpartition('.')[2]}({rest})"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def format_briefly(value: Any) -> str:
    """Format a value. A long one, such as a class prior, ends in a checksum of the whole."""
    text = format_value(value)
    if len(text) <= _MAX_VALUE_LENGTH:
        return text
    return f"{text[:20]}...#{zlib.crc32(text.encode(errors='replace')):08x}"


def method_order(method: str) -> tuple[int, str]:
    """Return a sort key that puts the baseline first, then built-in methods, then users' own."""
    known = [BASELINE, *METHODS]
    return known.index(method) if method in known else len(known), method


@cache
def _default_values(method: str) -> dict[str, Any]:
    return METHODS[method]().model_dump(mode="json") if method in METHODS else {}


def _matches(value: Any, text: str) -> bool:
    """Return whether a setting's value is the one that a user typed."""
    try:
        return bool(value == json.loads(text))
    except ValueError:
        return format_value(value) == text


def _key(values: Mapping[str, Any], without: Sequence[str] = ()) -> str:
    """Serialise settings for comparison. Nulls are dropped, because older runs lack those keys."""
    kept = {k: v for k, v in values.items() if k not in without and v is not None}
    return json.dumps(kept, sort_keys=True)


def _setting_order(setting: Setting) -> list[tuple[float, str]]:
    values = (setting.values.get(key) for key in [*_LEADING_KEYS[1:], *sorted(setting.values)])
    rest = [(v, "") if isinstance(v, int | float) else (-1, format_value(v)) for v in values]
    return [method_order(setting.method), *rest]


def _natural_order(name: str) -> list[str]:
    """Return a sort key that puts "imbalance=50" before "imbalance=100"."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
