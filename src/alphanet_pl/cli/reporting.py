"""The commands that show finished runs: `table`, `report`, `explain` and `dashboard`."""

from dataclasses import replace
from typing import TYPE_CHECKING

from alphanet_pl.cli.arguments import Parser, path
from alphanet_pl.cli.terminal import complain, progress, say, show_table
from alphanet_pl.system.errors import InputError, listed

if TYPE_CHECKING:
    from alphanet_pl.report.explanations import Explanations
    from alphanet_pl.report.markup import Table
    from alphanet_pl.report.metric import Metric


_METRIC_HELP = """metrics:
  balanced_accuracy, top1, top5, f1_macro, precision_macro, rare_score, ece, nll
  for multilabel data: f1_macro, f1_micro, mean_average_precision, precision_macro, recall_macro
  on one class group: top1/few, f1_macro/many, ...
  accuracy under another class distribution: forward50, ..., uniform, ..., backward50"""
_RUNS_HELP = "a run, a sweep, or a folder of them"


def _add_by(parser: Parser) -> None:
    parser.add_argument(
        "--by",
        metavar="METRIC",
        help="the validation metric that selects each method's setting (default: the objective "
        "that the runs were given, or else balanced_accuracy)",
    )


def _parse_metric(text: str | None, flag: str) -> "Metric | None":
    from alphanet_pl.report.metric import Metric

    return None if text is None else Metric.parse(text, flag)


def _warn_of_unfinished(unfinished: dict[str, str]) -> None:
    if unfinished:
        complain(f"Warning: jobs without a result are left out: {listed(unfinished, 5)}.")


def table(arguments: list[str]) -> None:
    """Select each method's setting on validation data, and write the table of test results."""
    parser = Parser("table", _METRIC_HELP)
    parser.add_argument("runs", type=path, nargs="+", metavar="RUNS_DIR", help=_RUNS_HELP)
    _add_by(parser)
    parser.add_argument(
        "--show", metavar="METRIC", help="the test metric in the table (default: that of --by)"
    )
    parser.add_argument(
        "--out",
        type=path,
        metavar="DIR",
        help="default: RUNS_DIR/table, or beside the first of several",
    )
    options = parser.parse_intermixed_args(arguments)

    from alphanet_pl.cli.closing import show_results
    from alphanet_pl.report.messages import format_messages, shared_messages
    from alphanet_pl.report.results_table import ResultsTable
    from alphanet_pl.report.study import collect_studies

    by, shown = _parse_metric(options.by, "--by"), _parse_metric(options.show, "--show")
    studies, unfinished = collect_studies(*options.runs)
    first, *others = options.runs
    out = options.out or (first.parent if others else first) / "table"
    results = ResultsTable.of(studies, by, shown)
    results.save(out)
    show_results(results)
    if selected := results.build_selected_table():
        show_table(selected.header, selected.cells(), selected.is_numeric)
        say()
    about_data = [message for study in studies for message in shared_messages(study, "warnings")]
    for line in format_messages("Warning", [*results.find_warnings(), *about_data]):
        say(line)
    _warn_of_unfinished(unfinished)
    say(f"Files: {out} (table.csv, table.md, table.tex, ranks.csv, critical_difference.png)")


def report(arguments: list[str]) -> None:
    """Write the page, tables and figures of the runs below a folder."""
    parser = Parser("report", _METRIC_HELP)
    parser.add_argument("runs", type=path, metavar="RUNS_DIR", help=_RUNS_HELP)
    _add_by(parser)
    parser.add_argument("--out", type=path, metavar="DIR", help="default: RUNS_DIR/report")
    parser.add_focus()
    parser.add_argument(
        "--no-pdf", action="store_true", help="save figures only as PNG, which is quicker"
    )
    parser.add_argument(
        "--wordnet-ids", type=path, metavar="FILE", help="each class's WordNet id, one a line"
    )
    parser.add_argument(
        "--wordnet", type=path, metavar="DIR", help="WordNet 3.0's database (default: the system's)"
    )
    parser.add_argument(
        "--groups", type=path, metavar="FILE", help="lines of class,group, such as superclasses"
    )
    options = parser.parse_args(arguments)

    with progress("report") as on_progress:
        from alphanet_pl.report.html_page import write_report
        from alphanet_pl.report.sections import ReportOptions

        wanted = ReportOptions(
            focus=dict(options.focus),
            by=_parse_metric(options.by, "--by"),
            wordnet_ids=options.wordnet_ids,
            wordnet=options.wordnet,
            groups=options.groups,
            pdf=not options.no_pdf,
        )
        page, unfinished = write_report(
            options.runs, options.out or options.runs / "report", wanted, on_progress
        )
    _warn_of_unfinished(unfinished)
    say(f"Report: {page}")


def explain(arguments: list[str]) -> None:
    """Print what a correction did to one class, or an overview of all classes."""
    parser = Parser("explain")
    parser.add_argument(
        "run", type=path, metavar="RUN", help="a run, or a sweep to average over its seeds"
    )
    parser.add_argument(
        "name", nargs="?", metavar="CLASS", help="any class's name or label (default: an overview)"
    )
    parser.add_focus()
    options = parser.parse_intermixed_args(arguments)

    from alphanet_pl.report.class_changes import find_class
    from alphanet_pl.report.explanations import Explanations
    from alphanet_pl.report.predictions import Predictions
    from alphanet_pl.report.selection import default_metric, select
    from alphanet_pl.report.study import collect_studies, filter_studies
    from alphanet_pl.report.summary import validation_line

    focus, name = dict(options.focus), options.name
    studies = [s for s in filter_studies(collect_studies(options.run)[0], focus) if s.is_evaluated]
    if not studies:
        raise InputError(f"{options.run} had no test or validation data. Run it with some.")
    if name is not None:
        studies = [s for s in studies if s.classes.row_of(name) is not None] or studies[:1]
    for study in studies:
        index = None if name is None else find_class(study, name, str(options.run))
        setting = select(study.matching(focus), default_metric(study)).setting
        seeds = f", as means over {len(setting.runs)} seeds" if len(setting.runs) > 1 else ""
        say(f"{study.name_setting(setting)} on {study.name}: {study.split_name} results{seeds}")
        caution = validation_line(setting.runs[0].metrics)
        say(f"{caution}\n" if caution else "")
        explanations = Explanations(Predictions(study, setting))
        if index is None:
            _show_overview(explanations)
        else:
            _show_class(explanations, index)


def _show_overview(explanations: "Explanations") -> None:
    """Print every rare class, and the base classes that lost most."""
    from alphanet_pl.report.class_changes import describe_class_changes

    study, quantity = explanations.predictions.study, explanations.predictions.quantity
    if changes := describe_class_changes(explanations.predictions):
        say(f"{changes}\n")

    def show(title: str, table: "Table", last: list[str], rows: slice) -> None:
        columns = ["class", "before", "after", "after_sd", "change", *last]
        part = replace(table, frame=table.frame.filter(columns).iloc[rows])
        say(f"{title} ({quantity} in percent)\n")
        show_table(part.header, part.cells(), part.is_numeric)
        say()

    if study.is_few.any():
        rare = explanations.build_rare_table(n_terms=3)
        show(f"The rare {study.nouns}", rare, ["base_samples_lost", "combination"], slice(None))
    if n_lost := int((explanations.predictions.change[~study.is_few] < 0).sum()):
        title, base = f"The other {study.nouns} that lost most", explanations.build_base_table()
        show(title, base, ["confused_after"], slice(min(n_lost, 10)))
    say(f"Name any {study.noun} to see its details.")


def _show_class(explanations: "Explanations", index: int) -> None:
    """Print one class's results before and after, its coefficients and its confusions."""
    from alphanet_pl.report.class_changes import describe_origin
    from alphanet_pl.report.markup import format_cell, spread
    from alphanet_pl.report.predictions import LABEL_METRICS

    predictions, counts = explanations.predictions, explanations.n_training_samples
    study, n_samples = predictions.study, explanations.n_samples[index]
    trained = "" if counts is None else f"{counts[index]:,} training samples, "
    name, group = study.classes.names[index], study.groups[index]
    say(f"{name} ({group}-shot): {trained}measured on {n_samples:,} samples")
    if origin := describe_origin(study, index):
        say(origin)
    metrics = LABEL_METRICS if study.is_multilabel else {"recall": "Accuracy"}
    for metric, title in metrics.items() if n_samples else ():
        before, after = (values[..., index] for values in predictions.measure(metric))
        say(f"{title}: {before:.1f}% before, {format_cell(after.mean(), spread(after))}% after")
    if "thresholds" in predictions.details[0]:
        threshold = predictions.details[0]["thresholds"][index]
        say(f"It is predicted when its probability exceeds {threshold:.3f}.")
    if terms := explanations.coefficients(index):
        say()
        rows = [[term, format_cell(v.mean(), spread(v), 3, "+")] for term, v in terms]
        are_neighbours = "neighbours" in predictions.details[0]
        heading = "neighbour added to its weights" if are_neighbours else "term"
        show_table([heading, "coefficient"], rows[:20])
    _show_confusions(explanations, index)


def _show_confusions(explanations: "Explanations", index: int) -> None:
    """Print what a class is confused with, and which samples it has lost and taken."""
    from alphanet_pl.report.explanations import count_samples, format_counts

    study = explanations.predictions.study
    verb = "Predicted in its place" if study.is_multilabel else "Confused with"
    before, after = (
        format_counts(explanations.confusions(kind, index), 5) or "nothing"
        for kind in ("before", "after")
    )
    say(f"\n{verb}, before: {before}\n{verb}, now:    {after}")
    if study.is_multilabel:
        return
    is_rare = bool(study.is_few[index])
    lost = explanations.confusions("lost", index)
    taken = explanations.confusions("taken", index, base_only=is_rare)
    for title, word, found in (
        ("Its samples that were right and are now wrong", "to", lost),
        (f"{'Base' if is_rare else 'Other'} samples lost to it", "from", taken),
    ):
        classes = f", {word} {format_counts(found, 8)}" if found else ""
        say(f"{title}: {round(count_samples(found), 1):g}{classes}")


def dashboard(arguments: list[str]) -> None:
    """Create the W&B workspace."""
    parser = Parser("dashboard", "This has not been tried against the live W&B service.")
    parser.add_argument("--entity", required=True, help="your W&B user or team")
    parser.add_argument("--project", default="alphanet", help="default: alphanet")
    options = parser.parse_args(arguments)

    from alphanet_pl.runs.tracking.dashboard import build_dashboard
    from alphanet_pl.runs.tracking.logger_settings import has_wandb_key

    if not has_wandb_key():
        raise InputError("There is no W&B key. Run `wandb login`, or set WANDB_API_KEY.")
    workspace = build_dashboard(options.entity, options.project)
    try:
        say(f"Dashboard: {workspace.save().url}")
    except Exception as error:
        raise InputError(
            f"W&B did not save the dashboard: {error}. Check --entity and --project."
        ) from error
