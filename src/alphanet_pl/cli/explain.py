"""alphanet-pl explain"""

from typing import TYPE_CHECKING

from alphanet_pl.cli.arguments import Parser, path
from alphanet_pl.cli.terminal import say, show_table
from alphanet_pl.system.errors import InputError, listed

if TYPE_CHECKING:
    from alphanet_pl.report.predictions import Explanation
    from alphanet_pl.system.buffers import Array

_OVERVIEW = ["class", "before", "after", "after_sd", "change", "base_samples_lost", "combination"]


def main(arguments: list[str]) -> None:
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

    from alphanet_pl.report.predictions import Predictions, explanation_table, explanations
    from alphanet_pl.report.study import collect, focused

    for study in focused(collect(options.run)[0], dict(options.focus)):
        if study.part is None:
            raise InputError(
                f"{options.run} had no test or validation data to explain. Run it with some."
            )
        setting = study.focus(dict(options.focus))
        found = explanations(Predictions(study, setting))
        row = None if options.name is None else study.classes.find(options.name, str(options.run))
        if row is not None and not study.is_few[row]:
            rare = listed(each.name for each in found)
            raise InputError(
                f"{options.name} is a base class of {options.run}. Name a rare one: {rare}."
            )
        seeds = f"mean of {len(setting.runs)} seeds" if len(setting.runs) > 1 else "one seed"
        say(f"{setting.label(setting.departures)} on {study.name}, {seeds}\n")
        if row is None:
            table = explanation_table(found, terms=3)
            table = replace(table, frame=table.frame[_OVERVIEW])
            show_table(table.header, table.cells(), table.is_numeric)
            say("\nName a class to see what it was confused with, and which base classes paid.")
        else:
            _show(next(each for each in found if each.row == row))


def _show(found: "Explanation") -> None:
    from alphanet_pl.report.predictions import amounts_text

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
        say("This method learns no combination.")
    say(f"\nConfused with, before: {amounts_text(found.confused_before, 5) or 'nothing'}")
    say(f"Confused with, after:  {amounts_text(found.confused_after, 5) or 'nothing'}")
    lost = round(sum(count for _, count in found.paid), 1)
    say(
        f"Base samples lost to it: {lost:g}"
        + (f", from {amounts_text(found.paid, 8)}" if found.paid else "")
    )
