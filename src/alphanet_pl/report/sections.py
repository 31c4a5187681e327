"""What the report says about one study, in order."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from alphanet_pl.evaluation import wordnet
from alphanet_pl.files.class_groups import group_nearness
from alphanet_pl.files.wordnet_ids import WORDNET_ID, read_wordnet_ids
from alphanet_pl.report.accuracy_tables import TOP1, TOP5, Measure, accuracy_tables
from alphanet_pl.report.explanation import explanation_table, explanations
from alphanet_pl.report.figures.bins import bin_figure, flow_figure
from alphanet_pl.report.figures.classes import class_figures
from alphanet_pl.report.figures.curves import curve_figure, training_figure
from alphanet_pl.report.figures.style import Missing, Plot
from alphanet_pl.report.figures.sweeps import sweep_figures
from alphanet_pl.report.predictions import Predictions, flow_table
from alphanet_pl.report.study import Setting, Study, varying_keys
from alphanet_pl.report.table import Table
from alphanet_pl.report.verdict import shift_line
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

Item = Table | Plot | Missing | str


@dataclass(frozen=True)
class Options:
    focus: Mapping[str, str] = field(default_factory=dict)
    wordnet_ids: Path | None = None
    wordnet: Path | None = None
    groups: Path | None = None


def sections(study: Study, root: Path, options: Options) -> dict[str, list[Item]]:
    focus = study.focus(options.focus)
    label = focus.label(dict.fromkeys([*varying_keys(study.settings), *focus.departures]))
    training: list[Item] = [plot] if (plot := training_figure(focus)) else []
    if study.part is None:
        return {
            "Results": [
                "This input has no test or validation data, so nothing was measured.",
                *training,
            ]
        }

    nearness, absent = _nearness(study, root, options)
    measures = [TOP1, TOP5] + [
        Measure(kind.lower(), f"{kind[0].upper()}{kind[1:]} accuracy", near)
        for kind, near in nearness.items()
    ]
    notes = dict.fromkeys(
        note for setting in study.settings for note in setting.runs[0].metrics["notes"]
    )
    caution = ["There is no test data. These are validation figures, which methods tuned on."]
    results: list[Item] = [*(caution if study.part == "val" else [])]
    if verdict := shift_line([run.metrics for run in focus.runs]):
        by_method = {s.label(s.departures): s.runs for s in _one_a_method(study, focus)}
        results += [
            verdict,
            curve_figure(by_method),
        ]
    results += [table for measure in measures for table in accuracy_tables(study, measure)]

    predictions = Predictions(study, focus)
    kinds: dict[str, Array | None] = {"feature": None, **nearness}
    seeds = f"{len(focus.runs)} seeds" if len(focus.runs) > 1 else "one seed"
    return {
        "Results": [*results, *notes],
        "Sweeps": [*sweep_figures(study, str(root))],
        "A closer look": [
            f"This section is about {label}, with {seeds}. Choose another with --focus KEY=VALUE.",
            bin_figure(predictions),
            *(flow_figure(predictions, kind, near) for kind, near in kinds.items()),
            *absent,
            flow_table(predictions, kinds),
            *class_figures(predictions),
            *training,
            explanation_table(explanations(predictions)),
        ],
    }


def _one_a_method(study: Study, focus: Setting) -> list[Setting]:
    methods = dict.fromkeys(setting.values["method"] for setting in study.settings)
    return [focus if m == focus.values["method"] else study.focus({"method": m}) for m in methods]


def _nearness(study: Study, root: Path, options: Options) -> tuple[dict[str, Array], list[Missing]]:
    found, names = {}, study.classes.names
    reason = "This needs each class's WordNet id, or else a file of class groups (--groups FILE):"
    if options.wordnet_ids:
        ids = read_wordnet_ids(options.wordnet_ids, len(names))
        found["WordNet"] = _wordnet(tuple(ids), options.wordnet)
    elif all(WORDNET_ID.match(name) for name in names):
        try:
            found["WordNet"] = _wordnet(tuple(name[:9] for name in names), options.wordnet)
        except InputError as error:
            reason = str(error)
    if options.groups:
        found["group"] = group_nearness(options.groups, study.classes)
    command = f"alphanet-pl report {shlex.quote(str(root))} --wordnet-ids FILE"
    return found, [] if found else [Missing("WordNet accuracy and flows", reason, command)]


_wordnet = cache(wordnet.wordnet_nearness)
