"""alphanet-pl convert"""

from alphanet_pl.cli.arguments import Parser, path, single_plan
from alphanet_pl.cli.terminal import say


def main(arguments: list[str]) -> None:
    parser = Parser(
        "convert", "example:\n  alphanet-pl convert DIR data.classifier=FILE --out BUNDLE"
    )
    parser.add_overrides()
    parser.add_argument("--out", type=path, required=True, metavar="DIR", help="a new folder")
    parser.add_argument("--half", action="store_true", help="round the features to half precision")
    options = parser.parse_intermixed_args(arguments)
    (job,) = single_plan(options.overrides, options.configs).jobs

    from alphanet_pl.inputs.bundle_folder import write_bundle
    from alphanet_pl.runs.job import open_input

    bundle = open_input(job.data, job.cache).bundle
    write_bundle(bundle, options.out, half=options.half)
    for note in bundle.notes:
        say(f"Note: {note}")
    say(f"Wrote the bundle. Use it with: alphanet-pl data=files data.features={options.out}")
