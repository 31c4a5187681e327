"""The `inspect` and `convert` commands, which read a data set without running a method."""

from alphanet_pl.cli.arguments import Parser, path, single_plan
from alphanet_pl.cli.terminal import complain, say, show_notes, show_table

_TRAINING_SAMPLES_SCORED = 20_000


def inspect(arguments: list[str]) -> None:
    """Print a data set's class groups, and its head's accuracy on each split."""
    parser = Parser("inspect", "example:\n  alphanet-pl inspect DIR data.classifier=FILE")
    parser.add_overrides()
    options = parser.parse_intermixed_args(arguments)
    (job,) = single_plan(options.overrides, options.configs).jobs

    import torch

    from alphanet_pl.core.class_groups import GROUPS, SHOWN_GROUPS
    from alphanet_pl.evaluation.accuracy import ClassCounts, warn_if_near_chance
    from alphanet_pl.report.summary import percent
    from alphanet_pl.runs.job import open_input

    bundle = open_input(job.data, job.cache).bundle
    head = bundle.head
    say(
        f"{job.data_description['name']}: {head.classes:,} classes, features of width "
        f"{head.width:,}"
    )
    say(f"Fingerprint: {bundle.fingerprint}\n")
    estimated = " (estimated)" * bundle.counts_are_estimated
    by_group = {group: bundle.counts[bundle.splits.masks[group]].tolist() for group in GROUPS}
    show_table(
        ["class group", "classes", f"training samples{estimated}", "in a class"],
        [
            [s, f"{len(c):,}", f"{sum(c):,}", f"{min(c):,} to {max(c):,}" if c else "–"]
            for s, c in by_group.items()
        ],
    )
    say("\nThe head's top-1 accuracy, %\n")
    rows = []
    for split, samples in bundle.parts.items():
        if not len(samples):
            continue
        step = -(-len(samples) // _TRAINING_SAMPLES_SCORED) if split == "train" else 1
        scored = samples.subset(torch.arange(0, len(samples), step))
        batches = (bundle.changes or head).score_batches(scored, torch.device("cpu"))
        best = torch.cat([scores.argmax(dim=1) for _, scores in batches])
        measures = ClassCounts.from_predictions(best, scored.labels, head.classes).measures(
            bundle.splits
        )
        size = f"{len(samples):,}" + (f" (1 in {step} scored)" if step > 1 else "")
        accuracies = [measures["top1"][group] for group in SHOWN_GROUPS]
        rows.append(
            [split, size, *map(percent, [*accuracies, measures["balanced_accuracy"]["overall"]])]
        )
        if warning := warn_if_near_chance(head, scored, best, split):
            complain(f"Warning: {warning}")
    show_table(["split", "samples", *SHOWN_GROUPS, "balanced"], rows)
    show_notes(bundle.notes)


def convert(arguments: list[str]) -> None:
    """Write any data set as a bundle folder."""
    parser = Parser(
        "convert", "example:\n  alphanet-pl convert DIR data.classifier=FILE --out BUNDLE"
    )
    parser.add_overrides()
    parser.add_argument("--out", type=path, required=True, metavar="DIR", help="a new folder")
    parser.add_argument("--half", action="store_true", help="round the features to half precision")
    options = parser.parse_intermixed_args(arguments)
    (job,) = single_plan(options.overrides, options.configs).jobs

    from alphanet_pl.adapters.files.bundle_folder import write_bundle
    from alphanet_pl.runs.job import open_input

    bundle = open_input(job.data, job.cache).bundle
    write_bundle(bundle, options.out, half=options.half)
    show_notes(bundle.notes)
    say(f"Wrote the bundle. Use it with: alphanet-pl data=files data.features={options.out}")
