"""The twelve real bundles that methods are measured on."""

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.methods.interface import Resources
from alphanet_pl.runs.job import open_input
from alphanet_pl.runs.outcome import problem_of
from benchmarks.generated import SHARED

NATURAL = ("hasy_cnn", "fungi_kmer", "onet_tuned", "onet_small")
DESCRIBED = ("naics_tuned", "patient_probe", "tariff_probe")
NAMED = (*DESCRIBED, "cifar_dino")
_DATA = SHARED / "data"
SOURCES = {
    "demo": ("pkg://demo", "pkg://demo/classifier.safetensors"),
    "demo_crt": ("pkg://demo", "pkg://demo/crt.safetensors"),
    "metasaug": (
        f"{_DATA}/bundles/CIFARLT/features/resnet32_metasaug",
        f"{_DATA}/bundles/CIFARLT/classifiers/resnet32_metasaug.pth",
    ),
    "minilm_ce": (
        f"{_DATA}/bundles/Banking77LT/features/minilm",
        f"{_DATA}/bundles/Banking77LT/classifiers/minilm_ce.pth",
    ),
    **{n: (f"{_DATA}/natural/{n}", f"{_DATA}/natural/{n}/head.safetensors") for n in NATURAL},
    **{n: (f"{_DATA}/named/{n}", f"{_DATA}/named/{n}/head.safetensors") for n in NAMED},
}


def real_bundle(name, *, described=False):
    """A bundle and its problem. `described` adds the features of the class names, if it has any."""
    features, classifier = SOURCES[name]
    names = f"{features}/extra/name_features.npy" if described and name in DESCRIBED else None
    settings = DataSettings(features=features, classifier=classifier, description_features=names)
    bundle = open_input(settings, None).bundle
    return bundle, problem_of(bundle, 0, Resources())


def real_bundles(*, described=False):
    """Each bundle with its problem: the demo's two, and the others where they are at hand."""
    if not _DATA.exists():
        print(f"{_DATA} is absent: using the demo's bundles only.")
    names = [name for name in SOURCES if _DATA.exists() or "demo" in name]
    return {name: real_bundle(name, described=described) for name in names}


def print_row(*cells):
    print(
        "| " + " | ".join(f"{c:.1f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def print_header(*cells):
    print()
    print_row(*cells)
    print_row("---", *["---:"] * (len(cells) - 1))
