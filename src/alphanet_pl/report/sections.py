"""What the report says: the text, tables and figures under each heading."""

import math
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from alphanet_pl.adapters.files.related_classes import WORDNET_ID, group_nearness, read_wordnet_ids
from alphanet_pl.core.class_groups import GROUPS
from alphanet_pl.evaluation.wordnet import wordnet_nearness
from alphanet_pl.report.accuracy_tables import (
    build_accuracy_tables,
    build_distribution_tables,
    build_headline_table,
    build_related_class_tables,
    build_selection_table,
    describe_change,
    list_metrics,
)
from alphanet_pl.report.class_changes import describe_class_changes
from alphanet_pl.report.explanations import Explanations
from alphanet_pl.report.figures.comparison import plot_gains, plot_headline, plot_ranks
from alphanet_pl.report.figures.curves import (
    plot_mixes,
    plot_reliability,
    plot_tradeoff,
    plot_training,
)
from alphanet_pl.report.figures.decisions import plot_decisions
from alphanet_pl.report.figures.multilabel import plot_labels
from alphanet_pl.report.figures.per_class import (
    plot_changes,
    plot_distances,
    plot_extremes,
    plot_flows,
    plot_outcomes,
)
from alphanet_pl.report.figures.style import MissingPlot, Plot
from alphanet_pl.report.figures.sweeps import plot_sweeps
from alphanet_pl.report.markup import Table
from alphanet_pl.report.messages import all_warnings, format_messages, run_messages
from alphanet_pl.report.metric import Metric
from alphanet_pl.report.predictions import Predictions, build_flow_table
from alphanet_pl.report.recommendation import Verdict
from alphanet_pl.report.results_table import ResultsTable
from alphanet_pl.report.selection import (
    Selection,
    choose_metric,
    default_metric,
    select,
    select_per_method,
    validation_result,
)
from alphanet_pl.report.study import ALPHANET, BASELINE, Setting, Study
from alphanet_pl.report.summary import shift_line, summarise, validation_line
from alphanet_pl.runs.folder import METRICS, Run
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError


@dataclass(frozen=True)
class Text:
    """A paragraph that stands out. `style` is its CSS class: "answer" or "warning"."""

    text: str
    style: str


Item = Table | Plot | MissingPlot | Text | str


@dataclass(frozen=True)
class ReportOptions:
    """The options of the `report` command, which docs/reports.md describes."""

    focus: Mapping[str, str] = field(default_factory=dict)
    by: Metric | None = None
    wordnet_ids: Path | None = None
    wordnet: Path | None = None
    groups: Path | None = None
    pdf: bool = True


def build_overview(table: ResultsTable) -> list[Item]:
    """Build the opening of a report on several data sets."""
    if table.ranks.average.empty:
        return []
    gains = table.means.drop(columns=BASELINE).sub(table.means[BASELINE], axis=0).dropna(how="all")
    best = next(method for method in table.ranks.average.index if method != BASELINE)
    own, unit = gains[best].dropna(), " points" if table.shown.unit else ""
    answer = (
        f"The best-ranked method is {best}. With it, test {table.shown.title} changed by "
        f"{own.mean():+.{table.shown.decimals}f}{unit} on average, and improved on "
        f"{(table.shown.sign * own > 0).sum()} of {len(own)} data sets."
    )
    header, *rows = table.cells()
    frame = pd.DataFrame(rows).rename(columns=str)
    return [
        plot_gains(gains, table.shown),
        Text(answer, "answer"),
        table.conclusion,
        Table(
            f"overview_{table.shown.name}",
            "All data sets",
            table.caption,
            frame,
            headings=header,
        ),
        *([plot_ranks(table.ranks)] if table.ranks.is_tested else []),
    ]


@dataclass(frozen=True, eq=False)
class Chapter:
    """The part of the report about one data set. `verdict` is there if `compare` was run on it."""

    study: Study
    root: Path
    options: ReportOptions
    verdict: Verdict | None = None

    @cached_property
    def metric(self) -> Metric:
        """The metric by which settings are selected."""
        return choose_metric(self.study, self.options.by)

    @cached_property
    def selections(self) -> dict[str, Selection]:
        """The selected setting of each method."""
        return select_per_method(self.study, self.metric)

    @cached_property
    def recommended(self) -> Setting | None:
        """The setting that `compare` recommended, unless the reader asked for another."""
        is_overruled = self.options.by or self.options.focus.keys() - {"data"}
        folder = self.verdict.folder if self.verdict else None
        if is_overruled or folder is None or not (folder / METRICS).is_file():
            return None
        return self.study.find_setting(Run.open(folder))

    @cached_property
    def focus(self) -> Setting:
        """The setting that is shown in detail."""
        candidates = self.study.matching(self.options.focus)
        return self.recommended or select(candidates, self.metric).setting

    @cached_property
    def shown(self) -> list[Setting]:
        """One setting for each method, starting with the focus."""
        skipped = (BASELINE, self.focus.method)
        return [self.focus, *(s.setting for m, s in self.selections.items() if m not in skipped)]

    @cached_property
    def predictions(self) -> Predictions:
        """The predictions of the setting in focus."""
        return Predictions(self.study, self.focus)

    @property
    def description(self) -> str:
        """The numbers of classes and runs, and the terms that the chapter uses."""
        study = self.study
        sizes = ", ".join(f"{(study.groups == group).sum():,} {group}-shot" for group in GROUPS)
        nouns, runs = study.nouns, len(study.runs)
        text = (
            f"{len(study.groups):,} {nouns} ({sizes}); {runs} run{'s' * (runs > 1)}. The few-shot "
            f"{nouns} are also called rare, and all others base {nouns}. The baseline is the "
            "classifier before its correction."
        )
        if study.counts_are_estimated:
            text += " There was no training data, so the class sizes are estimated from the head."
        return text

    def build_opening(self) -> list[Item]:
        """Build the picture, the answer, the warnings and the main tables."""
        study, focus = self.study, self.focus
        warnings = format_messages("Warning", all_warnings(study, self.selections, self.shown))
        notices = [Text(line, "warning") for line in warnings]
        advice: list[Item] = [self.verdict.advice, self.verdict.table] if self.verdict else []
        if not study.is_evaluated:
            nothing = "This data set has no test or validation data, so nothing was measured."
            return [Text(nothing, "answer"), *notices, self.description, *advice]
        pictured = Metric(self.metric.name) if self.metric.has_groups else default_metric(study)
        items: list[Item | None] = [
            plot_headline(study, focus, self.selections, pictured),
            Text(describe_change(study, focus, self.metric), "answer"),
            " ".join(self._explain_focus()),
            describe_class_changes(self.predictions),
            *notices,
            self.description,
            build_headline_table(study, focus),
            *self._remark_on_focus(),
        ]
        if alphanet := next((each for each in self.shown[1:] if each.method == ALPHANET), None):
            shift = shift_line([run.metrics for run in alphanet.runs])
            items.append(f"{describe_change(study, alphanet, self.metric)} {shift or ''}".strip())
        if len(study.settings) > 1 and not self.recommended:
            items.append(build_selection_table(study, self.selections, self.metric))
        return [item for item in (*items, *advice) if item]

    def _explain_focus(self) -> Iterator[str]:
        """Say how the setting in focus was chosen."""
        study, metric = self.study, self.metric
        candidates = study.matching(self.options.focus)
        results = [validation_result(setting, metric) for setting in candidates]
        usable = [result for result in results if not math.isnan(result)]
        if self.recommended:
            yield "This is the method that the compare command recommended."
        elif len(usable) > 1:
            yield (
                f"It was selected among {len(usable)} settings by its validation {metric.title}, "
                "without looking at test data."
            )
            if self.focus.runs[0].metrics.get("val_use") == "tuned" and any(
                each.runs[0].metrics.get("held_out") for each in candidates
            ):
                yield (
                    f"This slightly favours {self.focus.method}, which was tuned on those rows, "
                    "over methods that are scored out of fold. The compare command scores all "
                    "methods out of fold."
                )
        elif len(candidates) > 1:
            yield (
                "It is the only setting with a usable validation result."
                if usable
                else "No setting could be selected on validation data, so this is the one nearest "
                "to the defaults."
            )
        own, baseline = (validation_result(s, metric) for s in (self.focus, study.baseline))
        if metric.sign * own < metric.sign * baseline:
            yield (
                f"On validation data the baseline is better: {metric.format(baseline)} against "
                f"{metric.format(own)}."
            )

    def _remark_on_focus(self) -> Sequence[str | None]:
        """Return the remarks of a run's printout, or those that hold for a mean over seeds."""
        runs = [run.metrics for run in self.focus.runs]
        if len(runs) == 1:
            said_elsewhere = ("warnings", "class_changes", "added_classes", "counts")
            rest = {key: value for key, value in runs[0].items() if key not in said_elsewhere}
            return summarise(rest | {"notes": []}).lines
        return [shift_line(runs), validation_line(runs[0])]

    def build_details(self) -> dict[str, list[Item]]:
        """Build the sections that follow the opening, by heading. Empty ones are left out."""
        study, focus = self.study, self.focus
        training = plot_training(focus)
        notes = format_messages("Note", run_messages(study, "notes", self.shown))
        sections: dict[str, Sequence[Item | None]] = {"Training": [training], "Notes": notes}
        if study.is_evaluated:
            related, missing = self._read_related_classes()
            sweeps = plot_sweeps(study, str(self.root))
            # The suggested commands need training data, and do not repeat changes to the classes.
            if not study.first.metrics.keys() & {"counts", "class_changes"}:
                missing = [*(item for item in sweeps if isinstance(item, MissingPlot)), *missing]
            decisions = "Abstention" if study.is_multilabel else "Short lists and abstention"
            sections = {
                "Trade-offs and calibration": self._build_curves(),
                decisions: plot_decisions(study, self.shown),
                f"{study.nouns.capitalize()} and errors": list(self._build_per_class(related)),
                "Sweeps": [item for item in sweeps if isinstance(item, Plot)],
                "Training": [training],
                "Every setting and metric": self._build_tables(related),
                "Notes": notes,
                "Not run": missing,
            }
        found = {heading: [item for item in items if item] for heading, items in sections.items()}
        return {heading: items for heading, items in found.items() if items}

    def _build_curves(self) -> list[Item | None]:
        study = self.study
        items: list[Item | None] = [plot_tradeoff({s.method: s.runs for s in self.shown})]
        # Runs of earlier releases do not store these metrics.
        recent = [s for s in self.shown if not math.isnan(s.mean(Metric("uniform"), study.split))]
        if recent:
            items.append(plot_mixes(study, recent))
            if not math.isnan(self.focus.mean(Metric("ece"), study.split)):
                items.append(plot_reliability(study, self.focus))
            items += build_distribution_tables(study, recent)
        return items

    def _build_tables(self, related: Mapping[str, Array]) -> list[Item]:
        study, selected = self.study, [each.setting for each in self.selections.values()]
        metrics = [m for m in (*list_metrics(study), Metric("top5")) if study.has(m)]
        tables: list[Item] = []
        if study.split == "test" and len(study.settings) > len(study.by_method):
            tables.append(
                "These tables show test results for every setting. Picking the best of them by eye "
                "would make the result optimistic, so report the selected one."
            )
        for metric in metrics:
            tables += build_accuracy_tables(study, metric, selected)
        for kind, near in related.items():
            tables += build_related_class_tables(study, kind, near)
        return tables

    def _build_per_class(self, related: Mapping[str, Array]) -> Iterator[Item]:
        study, focus = self.study, self.focus
        predictions = self.predictions
        explanations = Explanations(predictions)
        if len(study.settings) > 1:
            yield (
                f"This section is about {study.name_setting(focus)}. Choose another setting with "
                "--focus KEY=VALUE."
            )
        if study.is_multilabel:
            yield from plot_labels(predictions)
        yield plot_changes(predictions)
        kinds: dict[str, Array | None] = dict(related)
        if predictions.has_neighbours:
            kinds = {"feature": None, **related}
            yield from (plot_outcomes(predictions), plot_distances(predictions))
        yield plot_extremes(predictions)
        if kinds:
            yield from (plot_flows(predictions, kind, near) for kind, near in kinds.items())
            yield build_flow_table(predictions, kinds)
        if study.is_few.any():
            yield explanations.build_rare_table()
        if not study.is_few.all():
            yield explanations.build_base_table()

    def _read_related_classes(self) -> tuple[dict[str, Array], list[MissingPlot]]:
        """Read which classes are related, by WordNet or by groups, or say how to provide that."""
        options, classes, related = self.options, self.study.classes, {}
        if self.study.is_multilabel:
            return {}, []
        reason = "This needs each class's WordNet id, or a file of class groups (--groups FILE):"
        if options.wordnet_ids:
            ids = read_wordnet_ids(options.wordnet_ids, len(classes))
            related["WordNet"] = wordnet_nearness(ids, options.wordnet)
        elif all(WORDNET_ID.match(name) for name in classes.names):
            try:
                ids = [name[:9] for name in classes.names]
                related["WordNet"] = wordnet_nearness(ids, options.wordnet)
            except InputError as error:
                reason = str(error)
        if options.groups:
            related["group"] = group_nearness(options.groups, classes)
        command = f"alphanet-pl report {shlex.quote(str(self.root))} --wordnet-ids FILE"
        missing = MissingPlot("Errors between related classes", reason, command)
        return related, [] if related else [missing]
