"""Finished runs, grouped by their data into studies, and within a study by their settings."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from alphanet_pl.alphanet.hyperparameters import AlphaNetSettings
from alphanet_pl.core.classes import Classes
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.runs.folder import METRICS, Run, run_folders, unfinished_reason
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

_CHOICES = ("budget", "base_budget", "objective")
_LEADING = ("method", "metric", "rho", "k", *_CHOICES)


@dataclass(frozen=True, eq=False)
class Setting:
    """A method with its hyperparameters, and its runs, which differ in their seed alone."""

    values: dict[str, Any]
    runs: Sequence[Run]

    def accuracies(self, measure: str, split: str, side: str = "result") -> Array:
        """Return a metric's value for each seed; NaN for an empty split."""
        found = (run.figures(side).get(measure, {}).get(split) for run in self.runs)
        return np.array(list(found), dtype=float)

    def label(self, keys: Iterable[str]) -> str:
        """Name the setting by its method and its values of these keys."""
        stated = (
            f"{key}={format_value(self.values[key])}"
            for key in keys
            if key != "method" and self.values.get(key) is not None
        )
        return " ".join([self.values["method"], *stated])

    @property
    def overridden_keys(self) -> list[str]:
        """The keys whose values are not the method's defaults."""
        defaults = (
            METHODS[self.values["method"]]().model_dump(mode="json")
            if self.values["method"] in METHODS
            else {}
        )
        return [
            key
            for key, value in self.values.items()
            if key != "method" and value != defaults.get(key)
        ]


@dataclass(frozen=True, eq=False)
class Study:
    """All settings that were run on one input."""

    name: str
    settings: Sequence[Setting]

    @property
    def first(self) -> Run:
        """Any one run, for what all of them share."""
        return self.settings[0].runs[0]

    @property
    def part(self) -> str | None:
        """The part that is reported: test data, or else validation data, or None."""
        return self.first.part

    @property
    def classes(self) -> Classes:
        """The classes, in the order of the head's rows."""
        return self.first.manifest.classes

    @cached_property
    def groups(self) -> Array:
        """Each class's split: few, medium or many."""
        return np.array(self.first.manifest.splits.groups)

    @cached_property
    def is_few(self) -> Array:
        """Whether each class is rare."""
        return self.groups == "few"

    def choose_setting(self, wanted: Mapping[str, str]) -> Setting:
        """Choose the setting to show in detail: nearest to the defaults, never best on test."""
        matching = [
            s
            for s in self.settings
            if all(_matches(s.values.get(k), v) for k, v in wanted.items() if k != "data")
        ]
        if not matching:
            asked = " ".join(f"{key}={value}" for key, value in wanted.items())
            labels = (setting.label(find_varying_keys(self.settings)) for setting in self.settings)
            raise InputError(
                f"No run on {self.name} has {asked}. Change --focus; the runs are: "
                f"{listed(labels)}."
            )
        return min(
            matching,
            key=lambda s: (s.values["method"] != AlphaNetSettings.name, len(s.overridden_keys)),
        )

    def find_setting(self, run: Run) -> Setting | None:
        """Find the setting that a run belongs to."""
        wanted = _key(run.settings, without=("seed",))
        return next((s for s in self.settings if _key(s.values, without=()) == wanted), None)

    def find_sweep(self, over: str, *also: str) -> list[Setting]:
        """Find the largest set of AlphaNet settings that differ in `over`, and at most `also`."""
        families = defaultdict(list)
        for setting in self.settings:
            if setting.values["method"] == AlphaNetSettings.name:
                families[_key(setting.values, without=(over, *also))].append(setting)
        swept = [family for family in families.values() if over in find_varying_keys(family)]
        return max(
            swept, key=lambda f: (len(f), -min(len(s.overridden_keys) for s in f)), default=[]
        )

    def find_k_sweep(self) -> list[Setting]:
        """Find the settings at each ρ and distance for which several k were run."""
        family = self.find_sweep("k", "rho", "metric")
        sizes: dict[str, int] = defaultdict(int)
        for setting in family:
            sizes[_key(setting.values, without=("k",))] += 1
        return [s for s in family if sizes[_key(s.values, without=("k",))] > 1]


def collect_studies(root: Path) -> tuple[list[Study], dict[str, str]]:
    """Read the studies below `root`, and for each job without a result, the reason."""
    runs, unfinished = [], {}
    for folder in run_folders(root):
        try:
            if (folder / METRICS).exists():
                runs.append(Run.open(folder))
                continue
            reason = unfinished_reason(folder)
        except InputError as error:
            reason = f"unreadable: {error}"
        unfinished[str(folder.relative_to(root))] = reason
    if not runs:
        reasons = listed((f"{name} ({reason})" for name, reason in unfinished.items()), 3)
        found = (
            f"Unfinished: {reasons}. Run them again."
            if unfinished
            else "Give the folder of a run or a sweep."
        )
        raise InputError(f"{root} holds no finished run. {found}")
    return group_runs(runs), unfinished


def filter_studies(studies: Sequence[Study], wanted: Mapping[str, str]) -> Sequence[Study]:
    """Keep the studies that `data=NAME` names, if that is among the wanted settings."""
    found = [study for study in studies if wanted.get("data") in (None, study.name)]
    if not found:
        raise InputError(
            f"No run has data={wanted['data']}. Choose from {listed(s.name for s in studies)}."
        )
    return found


def group_runs(runs: Iterable[Run]) -> list[Study]:
    """Group runs into studies by their data, and within each by their settings."""
    tree: dict[str, dict[str, dict[int, Run]]] = defaultdict(lambda: defaultdict(dict))
    for run in runs:
        # A job that was run twice counts once: its copy is not another seed.
        by_seed = tree[run.metrics["fingerprint"]][_key(run.settings, without=("seed",))]
        by_seed.setdefault(run.settings["seed"], run)
    studies = []
    for by_setting in tree.values():
        settings = [
            Setting(json.loads(key), [seeds[s] for s in sorted(seeds)])
            for key, seeds in by_setting.items()
        ]
        settings.sort(key=_order)
        studies.append(Study(settings[0].runs[0].metrics["data"]["name"], settings))
    return sorted(
        (_disambiguate(study, studies) for study in studies), key=lambda study: study.name
    )


def _disambiguate(study: Study, studies: Sequence[Study]) -> Study:
    """Extend a study's name by what sets it apart from others of the same name."""
    namesakes = [other.first.metrics["data"] for other in studies if other.name == study.name]
    if len(namesakes) == 1:
        return study
    own = study.first.metrics["data"]
    differing = [
        f"{k}={v}" for k, v in own.items() if any(other.get(k) != v for other in namesakes)
    ]
    marks = ", ".join([*differing, study.first.metrics["fingerprint"][:6]])
    return Study(f"{study.name} ({marks})", study.settings)


def find_varying_keys(settings: Sequence[Setting]) -> list[str]:
    """Find the keys that differ between settings of one method, and `method` if that does."""
    keys = dict.fromkeys([*_LEADING, *(key for setting in settings for key in setting.values)])
    methods = {setting.values["method"] for setting in settings}

    def varies(key: str) -> bool:
        pairs = {(s.values["method"], json.dumps(s.values.get(key))) for s in settings}
        stated = {json.dumps(s.values.get(key)) for s in settings}
        return len(pairs) > len(methods) or (key in _CHOICES and len(stated) > 1)

    return [key for key in keys if (len(methods) > 1 if key == "method" else varies(key))]


def describe_shared_overrides(settings: Sequence[Setting]) -> str:
    """Say which values all these settings have in place of the defaults, if any."""
    first = settings[0]
    fixed = [f"{key}={format_value(first.values[key])}" for key in find_shared_overrides(settings)]
    return f" All have {', '.join(fixed)}." if fixed else ""


def find_shared_overrides(settings: Sequence[Setting]) -> list[str]:
    """Find the keys at which all these settings have the same value, other than the default."""
    first = settings[0]
    return [
        k
        for k in first.overridden_keys
        if all(s.values.get(k) == first.values[k] for s in settings)
    ]


def format_value(value: Any) -> str:
    """Format a setting's value much as it is typed in an override."""
    if isinstance(value, dict):
        rest = ",".join(f"{k}={format_value(v)}" for k, v in value.items() if k != "_target_")
        return f"{str(value.get('_target_', '')).rpartition('.')[2]}({rest})"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _matches(value: Any, text: str) -> bool:
    try:
        return bool(value == json.loads(text))
    except ValueError:
        return format_value(value) == text


def _key(values: Mapping[str, Any], without: Sequence[str]) -> str:
    """Null settings are left out, as they are in runs from before those existed."""
    kept = {k: v for k, v in values.items() if k not in without and v is not None}
    return json.dumps(kept, sort_keys=True)


def _order(setting: Setting) -> list[tuple[float, str]]:
    method = setting.values["method"]
    keys = [*_LEADING[1:], *sorted(setting.values)]
    values = (setting.values.get(key) for key in keys)
    rest = [(v, "") if isinstance(v, int | float) else (-1, format_value(v)) for v in values]
    return [(list(METHODS).index(method) if method in METHODS else len(METHODS), method), *rest]
