"""alphanet-pl report"""

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser, path
from alphanet_pl.system.errors import listed


def main(arguments: list[str]) -> None:
    parser = Parser("report")
    parser.add_argument(
        "runs", type=path, metavar="RUNS_DIR", help="a run, a sweep, or a folder of them"
    )
    parser.add_argument("--out", type=path, metavar="DIR", help="default: RUNS_DIR/report")
    parser.add_focus()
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

    with terminal.progress("report") as on_progress:
        from alphanet_pl.report.html_page import Options, write_report

        wanted = Options(dict(options.focus), options.wordnet_ids, options.wordnet, options.groups)
        page, unfinished = write_report(
            options.runs, options.out or options.runs / "report", wanted, on_progress
        )
    if unfinished:
        terminal.complain(f"Warning: jobs without a result are left out: {listed(unfinished, 5)}.")
    terminal.say(f"Report: {page}")
