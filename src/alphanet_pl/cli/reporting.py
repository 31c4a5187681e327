"""The commands that show finished runs: `table`, `report`, `explain` and `dashboard`."""

from typing import TYPE_CHECKING

from alphanet_pl.cli.arguments import Parser, path
from alphanet_pl.cli.terminal import complain, progress, say, show_table
from alphanet_pl.system.errors import InputError, listed

if TYPE_CHECKING:
    from alphanet_pl.report.metric import Metric
    from alphanet_pl.report.predictions import Explanation
    from alphanet_pl.system.buffers import Array

_OVERVIEW = ["class", "before", "after", "after_sd", "change", "base_samples_lost", "combination"]


_METRIC_HELP = """metrics:
  balanced_accuracy, top1, top5, f1_macro, precision_macro, rare_score, ece, nll
  for multilabel data: f1_macro, f1_micro, mean_average_precision, precision_macro, recall_macro
  on one class group: top1/few, f1_macro/many, ...
  accuracy under another class distribution: forward50, ..., uniform, ..., backward50"""


def _add_runs(parser: Parser) -> None:
    parser.add_argument(
        "runs", type=path, metavar="RUNS_DIR", help="a run, a sweep, or a folder of them"
    )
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
    _add_runs(parser)
    parser.add_argument(
        "--show", metavar="METRIC", help="the test metric in the table (default: that of --by)"
    )
    parser.add_argument("--out", type=path, metavar="DIR", help="default: RUNS_DIR/table")
    options = parser.parse_args(arguments)

    from alphanet_pl.cli.closing import show_results
    from alphanet_pl.report.messages import format_messages, shared_messages
    from alphanet_pl.report.results_table import ResultsTable
    from alphanet_pl.report.study import collect_studies

    by, shown = _parse_metric(options.by, "--by"), _parse_metric(options.show, "--show")
    studies, unfinished = collect_studies(options.runs)
    results, out = ResultsTable.of(studies, by, shown), options.out or options.runs / "table"
    results.save(out)
    show_results(results)
    header, *rows = results.list_selected()
    if rows:
        show_table(header, rows, [False, False, False, True, True])
        say()
    about_data = [message for study in studies for message in shared_messages(study, "warnings")]
    for line in format_messages("Warning", [*results.find_warnings(), *about_data]):
        say(line)
    _warn_of_unfinished(unfinished)
    say(f"Files: {out} (table.csv, table.md, table.tex, ranks.csv, critical_difference.png)")


def report(arguments: list[str]) -> None:
    """Write the page, tables and figures of the runs below a folder."""
    parser = Parser("report", _METRIC_HELP)
    _add_runs(parser)
    parser.add_argument("--out", type=path, metavar="DIR", help="default: RUNS_DIR/report")
    parser.add_focus()
    parser.add_argument("--pdf", action="store_true", help="also save each figure as PDF")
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
            pdf=options.pdf,
        )
        page, unfinished = write_report(
            options.runs, options.out or options.runs / "report", wanted, on_progress
        )
    _warn_of_unfinished(unfinished)
    say(f"Report: {page}")


def explain(arguments: list[str]) -> None:
    """Print what a run did for one rare class, or for each."""
    parser = Parser("explain")
    parser.add_argument(
        "run", type=path, metavar="RUN", help="a run, or a sweep to average over its seeds"
    )
    parser.add_argument(
        "name", nargs="?", metavar="CLASS", help="a rare class's name or label (default: all)"
    )
    parser.add_focus()
    options = parser.parse_intermixed_args(arguments)

    from dataclasses import replace

    from alphanet_pl.report.predictions import Predictions, build_explanation_table, explain_classes
    from alphanet_pl.report.selection import default_metric, select
    from alphanet_pl.report.study import collect_studies, filter_studies

    for study in filter_studies(collect_studies(options.run)[0], dict(options.focus)):
        if not study.is_evaluated:
            raise InputError(
                f"{options.run} had no test or validation data to explain. Run it with some."
            )
        setting = select(study.matching(dict(options.focus)), default_metric(study)).setting
        found = explain_classes(Predictions(study, setting))
        row = None if options.name is None else study.classes.find(options.name, str(options.run))
        if row is not None and not study.is_few[row]:
            rare = listed(each.name for each in found)
            raise InputError(
                f"{options.name} is not a rare class in {options.run}. Name a rare one: {rare}."
            )
        seeds = f"mean of {len(setting.runs)} seeds" if len(setting.runs) > 1 else "one seed"
        say(f"{study.name_setting(setting)} on {study.name}, {seeds}\n")
        if row is None:
            table = build_explanation_table(found, terms=3)
            table = replace(table, frame=table.frame[_OVERVIEW])
            show_table(table.header, table.cells(), table.is_numeric)
            say("\nName a class to see what it was confused with, and whose samples it took.")
        else:
            _show_class(next(each for each in found if each.row == row))


def _show_class(found: "Explanation") -> None:
    from alphanet_pl.report.predictions import format_counts

    def spread(values: "Array", form: str) -> str:
        deviation = f" ± {values.std(ddof=1):{form.lstrip('+')}}" if len(values) > 1 else ""
        return f"{values.mean():{form}}{deviation}"

    say(f"{found.name}: {found.train_samples} training samples, measured on {found.samples}")
    if found.samples:
        say(f"Accuracy: {found.before:.1f}% before, {spread(found.after, '.1f')}% after\n")
    if found.combination:
        rows = [[name, spread(values, "+.3f")] for name, values in found.combination[:20]]
        show_table(["added to its row", "coefficient"], rows)
    else:
        say("This method does not build a class's weights from other classes or terms.")
    say(f"\nConfused with, before: {format_counts(found.confused_before, 5) or 'nothing'}")
    say(f"Confused with, after:  {format_counts(found.confused_after, 5) or 'nothing'}")
    lost = round(sum(count for _, count in found.taken_from), 1)
    say(
        f"Base samples lost to it: {lost:g}"
        + (f", from {format_counts(found.taken_from, 8)}" if found.taken_from else "")
    )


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
