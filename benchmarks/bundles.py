"""The six real bundles that methods are measured on."""

from alphanet_pl.files.settings import DataSettings
from alphanet_pl.methods.resources import Resources
from alphanet_pl.runs.inputs import open_input
from alphanet_pl.runs.outcome import problem_of
from benchmarks.generated import SHARED

_FILES = {
    "metasaug": ("CIFARLT", "resnet32_metasaug", "resnet32_metasaug"),
    "ensemble": ("CIFARLT", "resnet32_ensemble", "resnet32_ensemble"),
    "minilm_ce": ("Banking77LT", "minilm", "minilm_ce"),
    "minilm_crt": ("Banking77LT", "minilm", "minilm_crt"),
}


def real_bundles():
    """Each bundle with its problem: the demo's two, and the others where they are at hand."""
    sources = {
        "demo": DataSettings(features="pkg://demo"),
        "demo_crt": DataSettings(features="pkg://demo", classifier="pkg://demo/crt.safetensors"),
    }
    for name, (dataset, features, head) in _FILES.items():
        root = SHARED / "data/bundles" / dataset
        if root.exists():
            sources[name] = DataSettings(
                features=f"{root}/features/{features}", classifier=f"{root}/classifiers/{head}.pth"
            )
        else:
            print(f"{root} is absent: leaving {name} out.")
    bundles = {name: open_input(source, None).bundle for name, source in sources.items()}
    return {name: (bundle, problem_of(bundle, 0, Resources())) for name, bundle in bundles.items()}


def print_row(*cells):
    print(
        "| " + " | ".join(f"{c:.1f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def print_header(*cells):
    print()
    print_row(*cells)
    print_row("---", *["---:"] * (len(cells) - 1))
