"""The `inspect` and `convert` commands, which read a data set without running a method."""

from alphanet_pl.cli.arguments import Parser, path, single_plan
from alphanet_pl.cli.terminal import say, show_notes, show_table

_TRAINING_SAMPLES_SCORED = 20_000


def inspect(arguments: list[str]) -> None:
    """Print a data set's class groups, and its head's accuracy on each split."""
    parser = Parser("inspect", "example:\n  alphanet-pl inspect DIR data.classifier=FILE")
    parser.add_overrides()
    options = parser.parse_intermixed_args(arguments)
    (job,) = single_plan(options.overrides, options.configs).jobs

    import torch

    from alphanet_pl.core.class_groups import GROUPS, SHOWN_GROUPS
    from alphanet_pl.core.task import MULTILABEL
    from alphanet_pl.evaluation.accuracy import ClassCounts
    from alphanet_pl.evaluation.multilabel import MultilabelEvaluation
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
    is_multilabel = bundle.task is MULTILABEL
    say(f"\nThe head's {'macro-F1' if is_multilabel else 'top-1 accuracy'}, %\n")
    rows, scorer, cpu = [], bundle.changes or head, torch.device("cpu")
    for split, samples in bundle.parts.items():
        if not len(samples):
            continue
        step = -(-len(samples) // _TRAINING_SAMPLES_SCORED) if split == "train" else 1
        scored = samples.subset(torch.arange(0, len(samples), step))
        if is_multilabel:
            metrics = MultilabelEvaluation(scorer, scored, bundle.splits, cpu).accuracy
            main, other = metrics["f1_macro"], metrics["f1_micro"]
        else:
            best = torch.cat([s.argmax(dim=1) for _, s in scorer.score_batches(scored, cpu)])
            counts = ClassCounts.from_predictions(best, scored.labels, head.classes)
            metrics = counts.measures(bundle.splits)
            main, other = metrics["top1"], metrics["balanced_accuracy"]
        size = f"{len(samples):,}" + (f" (1 in {step} scored)" if step > 1 else "")
        values = [*(main[group] for group in SHOWN_GROUPS), other["overall"]]
        rows.append([split, size, *map(percent, values)])
    last = "micro-F1" if is_multilabel else "balanced"
    show_table(["split", "samples", *SHOWN_GROUPS, last], rows)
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
