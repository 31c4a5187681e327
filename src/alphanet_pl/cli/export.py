"""alphanet-pl export"""

from alphanet_pl.cli.arguments import Parser, path
from alphanet_pl.cli.terminal import say
from alphanet_pl.system.errors import InputError


def main(arguments: list[str]) -> None:
    parser = Parser("export", "Only the head's numbers change; everything else is copied as it is.")
    parser.add_argument("run", type=path, metavar="RUN", help="a finished run's folder")
    parser.add_argument(
        "checkpoint",
        type=path,
        metavar="CHECKPOINT",
        help="the file, or save_pretrained folder, that the run's head came from",
    )
    parser.add_argument(
        "--out", type=path, required=True, metavar="PATH", help="a new file or folder"
    )
    options = parser.parse_args(arguments)

    from alphanet_pl.heads.export import export_head
    from alphanet_pl.inputs.scores import KINDS
    from alphanet_pl.runs.folder import Run

    run = Run.open(options.run)
    if run.metrics.get("inputs") in KINDS:
        raise InputError(
            f"{options.run} corrected a model's scores, and not a head that a checkpoint holds. "
            "Use alphanet_pl.load(RUN).predict on the scores of new samples."
        )
    if run.metrics["baseline_fingerprint"] is None:
        raise InputError(
            f"{options.run} was saved from an older Correction, which does not record the head "
            "that it corrected. Call correct again, and save that."
        )
    for note in export_head(
        run.head(), run.metrics["baseline_fingerprint"], options.checkpoint, options.out
    ):
        say(note)
    say(f"Checkpoint: {options.out}")
