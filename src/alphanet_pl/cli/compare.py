"""alphanet-pl compare"""

from dataclasses import replace

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser, path, single_plan
from alphanet_pl.system.errors import InputError


def main(arguments: list[str]) -> None:
    parser = Parser(
        "compare",
        "example:\n  alphanet-pl compare data=files data.features=DIR data.classifier=FILE",
    )
    parser.add_overrides()
    parser.add_argument("--out", type=path, metavar="DIR", help="default: as hydra.run.dir")
    options = parser.parse_intermixed_args(arguments)
    plan = single_plan(options.overrides, options.config_dir)
    job = replace(plan.jobs[0], folder=options.out or plan.folder)

    with terminal.progress("methods") as on_progress:
        from alphanet_pl.methods.registry import SHARED_KEYS
        from alphanet_pl.report.comparison import comparison_table, recommendation, write_comparison
        from alphanet_pl.runs.comparison import compare, contenders

        methods = contenders(job.method, {key: plan.config[key] for key in SHARED_KEYS})
        comparison = compare(job, methods, on_progress)
        if not comparison.runs:
            raise InputError(next(iter(comparison.failures.values())))
        write_comparison(comparison, job.folder)
    table = comparison_table(comparison)
    terminal.show_table(table.header, table.cells())
    terminal.say(f"\n{table.caption}\n")
    for name, reason in comparison.failures.items():
        terminal.say(f"Left out: {name}. {reason}")
    terminal.say(recommendation(comparison))
    terminal.say(f"Files: {job.folder} (compare.csv, curves.png, and a run folder for each method)")
