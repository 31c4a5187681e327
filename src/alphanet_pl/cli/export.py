"""alphanet-pl export"""

from alphanet_pl.cli.arguments import Parser, path
from alphanet_pl.cli.terminal import say


def main(arguments: list[str]) -> None:
    parser = Parser(
        "export", "Only the head's numbers change; the rest of the file is copied as it is."
    )
    parser.add_argument("run", type=path, metavar="RUN", help="a finished run's folder")
    parser.add_argument(
        "checkpoint", type=path, metavar="CHECKPOINT", help="the file that the run's head came from"
    )
    parser.add_argument("--out", type=path, required=True, metavar="FILE", help="a new file")
    options = parser.parse_args(arguments)

    from alphanet_pl.files.head_export import export_head
    from alphanet_pl.runs.folder import Run

    run = Run.open(options.run)
    for note in export_head(
        run.head(), run.metrics["baseline_fingerprint"], options.checkpoint, options.out
    ):
        say(note)
    say(f"Checkpoint: {options.out}")
