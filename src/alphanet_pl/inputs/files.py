"""From data settings to a checked bundle."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch

from alphanet_pl.bundle.bundle import PARTS, Bundle
from alphanet_pl.bundle.classes import Classes, Label, label_from_text, plain_labels
from alphanet_pl.bundle.samples import Features
from alphanet_pl.bundle.splits import GROUPS, Splits
from alphanet_pl.formats.text import read_column, read_entries
from alphanet_pl.heads.checkpoints import StoredHead, head_source_files, open_head
from alphanet_pl.inputs import bundle_folder
from alphanet_pl.inputs.assembly import FitHead, assemble
from alphanet_pl.inputs.bundle_folder import CLASSIFIER, MANIFEST
from alphanet_pl.inputs.data_settings import FIT_A_HEAD, DataSettings
from alphanet_pl.inputs.feature_files import read_parts
from alphanet_pl.inputs.file_names import find_feature_files, is_table
from alphanet_pl.inputs.labels import likely_classes, naming
from alphanet_pl.inputs.matching import Target
from alphanet_pl.system.errors import InputError, listed

_PACKAGED = "pkg://"
UNFINISHED_EXTRACTION = "extracting.json"


@dataclass(frozen=True)
class Locations:
    features: Path
    manifest: Path | None
    classifier: Path | None
    splits: Path | None
    names: Path | None
    classes: Path | None

    @classmethod
    def of(cls, settings: DataSettings) -> "Locations":
        features = _resolve(settings.features)
        classifier, splits, names, classes = (
            _resolve(text) if text else None
            for text in (settings.classifier, settings.splits, settings.names, settings.classes)
        )
        manifest = features / MANIFEST if (features / MANIFEST).is_file() else None
        if manifest is None and (features / UNFINISHED_EXTRACTION).exists():
            raise InputError(f"{features} is unfinished. Run the same `extract` command again.")
        if settings.classifier == FIT_A_HEAD:
            classifier = None
        elif classifier is None and manifest is not None:
            classifier = features / CLASSIFIER
        if settings.download:
            _require_download(settings, features, classifier)
            # A download need not hold these two.
            splits, names = (path if path and path.exists() else None for path in (splits, names))
        return cls(features, manifest, classifier, splits, names, classes)


def _resolve(text: str) -> Path:
    if text.startswith(_PACKAGED):
        return Path(__file__).parent / text.removeprefix(_PACKAGED)
    return Path(text).expanduser()


def _require_download(settings: DataSettings, features: Path, classifier: Path | None) -> None:
    if (features / MANIFEST).is_file():
        return
    patterns = [getattr(settings, part) for part in settings.parts]
    wanted = [features / pattern for pattern in patterns if pattern]
    wanted += [classifier] if classifier else []
    present = {path: path.is_file() or any(path.parent.glob(path.name)) for path in wanted}
    if not all(present.values()):
        lines = "".join(
            f"\n  {'found  ' if ok else 'missing'} {path}" for path, ok in present.items()
        )
        raise InputError(
            f"The data for {settings.name or 'this experiment'} is not there. Looked for:{lines}\n"
            f"Get it from {settings.download}, and give its folder with paths.data=DIR."
        )


def split_files(location: Path) -> dict[str, Path]:
    """A folder's three files. A file is the list of rare classes; few.txt stands for its folder."""
    if location.name in ("medium.txt", "many.txt"):
        raise InputError(f"{location} lists no rare classes. Give few.txt, or its folder.")
    if location.name == "few.txt":
        location = location.parent
    elif not location.is_dir():
        return {"few": location}
    return {group: location / f"{group}.txt" for group in GROUPS}


def read_splits(location: Path, classes: Classes, by_count: Splits) -> Splits:
    """Read the rare classes and, where they exist, medium.txt and many.txt."""
    found: dict[int, str] = {}
    files = split_files(location)
    for group, path in files.items():
        for number, entry in read_entries(path) if group == "few" or path.exists() else ():
            index = classes.find(entry, f"{path}, line {number}")
            if found.setdefault(index, group) != group:
                raise InputError(
                    f"{path}, line {number}: class {entry} is in {found[index]}.txt too. "
                    "List each class in one file."
                )
    if "few" not in found.values():
        raise InputError(f"{files['few']} lists no class. Write one rare class's label a line.")
    missing = [index for index in range(len(classes)) if index not in found]
    unlisted = [group for group in GROUPS if group not in files or not files[group].exists()]
    if missing and not unlisted:
        raise InputError(
            f"{location}: no split file lists class {listed(classes.labels[i] for i in missing)}. "
            "Add each class to few.txt, medium.txt or many.txt."
        )
    for index in missing:
        found[index] = by_count.groups[index] if by_count.groups[index] in unlisted else unlisted[0]
    return Splits([found[index] for index in range(len(classes))])


log = logging.getLogger(__name__)
_CLASSES_OPTION = "data.classes=FILE"


def load_bundle(settings: DataSettings, fit_head: FitHead) -> Bundle:
    """Read and check a bundle. `fit_head` serves `classifier=fit`."""
    where = Locations.of(settings)
    manifest = bundle_folder.read_manifest(where.manifest) if where.manifest else None
    own = _with_own_file_names(settings, manifest)
    parts = read_parts(own, where.features)
    with naming([], parts["train"]):
        seen = likely_classes(parts)
    stored = None
    if where.classifier is not None:
        width = parts["train"][0].shard.array.shape[1]
        count = len(manifest.classes if manifest else seen)
        stored = open_head(where.classifier, settings.head_key, width=width, classes=count)
        if stored.shape[1] != width and any(map(is_table, find_feature_files(own, where.features))):
            parts.clear()
            parts = read_parts(own, where.features, stored.shape[1])
    elif settings.classifier != FIT_A_HEAD:
        raise InputError(
            f"There is no head for the features in {where.features}. Give one with "
            f"data.classifier=FILE, or have one fitted with data.classifier={FIT_A_HEAD}."
        )
    guess = stored.guess if stored else ""
    with naming([guess]):
        classes = _classes(where, manifest, stored, seen)
    are_rows = list(classes.labels) == list(range(len(classes)))
    is_stated = manifest or where.classes or (stored and not are_rows)
    target = Target(
        stored.head() if stored else None,
        classes,
        str(where.classifier),
        _CLASSES_OPTION,
        is_assumed=not is_stated,
        takes_rows=manifest is not None,
        feature_names=manifest.feature_names if manifest else None,
        guess=guess,
    )
    bundle = assemble(
        parts, target, settings, partial(_splits, settings, where, manifest), fit_head
    )
    if stored is not None:
        if stored.layers[0].is_cosine:
            _check_normalised(bundle.train.features, len(stored.layers))
        bundle = bundle.with_notes(*stored.notes)
    return bundle.with_val_from_test(settings.val_from_test) if settings.val_from_test else bundle


def input_files(settings: DataSettings) -> list[Path]:
    """Every file that `load_bundle` would read."""
    where = Locations.of(settings)
    manifest = bundle_folder.read_manifest(where.manifest) if where.manifest else None
    files = list(find_feature_files(_with_own_file_names(settings, manifest), where.features))
    files += split_files(where.splits).values() if where.splits else []
    files += [path for path in (where.manifest, where.names, where.classes) if path]
    if where.classifier is not None:
        files += head_source_files(where.classifier)
    return files


def _with_own_file_names(
    settings: DataSettings, manifest: bundle_folder.Manifest | None
) -> DataSettings:
    if manifest is None:
        return settings
    patterns = {part: f"{part}_*.npy" if part in manifest.parts else None for part in PARTS}
    return settings.model_copy(update=patterns | {"features_key": None, "labels_key": None})


def _classes(
    where: Locations,
    manifest: bundle_folder.Manifest | None,
    stored: StoredHead | None,
    seen: list[Label],
) -> Classes:
    names = read_column(where.names) if where.names else None
    if names is None and stored is not None and stored.class_names and manifest is None:
        names = list(stored.class_names)
    source: object
    if manifest is not None and where.classes is not None:
        raise InputError(f"{where.manifest} states its own classes. Leave data.classes out.")
    if manifest is not None:
        classes, source = manifest.classes, where.manifest
    else:
        labels: Sequence[Label]
        if where.classes is not None:
            labels, source = read_column(where.classes), where.classes
            if isinstance(seen[0], int):
                labels = [label_from_text(str(label)) for label in labels]
        elif stored is None:
            # A head that we fit follows the order of the names, or else the sorted labels.
            named = Classes(names, names) if names else None
            is_named = named and any(
                isinstance(s, str) and named.row_of(s) is not None for s in seen
            )
            labels, source = names if names and is_named else seen, where.features
        elif stored.class_labels is not None:
            source = f"{where.classifier}[classes]"
            labels = plain_labels(stored.class_labels, source).tolist()
            are_words = all(isinstance(label_from_text(str(label)), str) for label in labels)
            if are_words and isinstance(seen[0], int):
                labels, names = range(len(labels)), names or [str(label) for label in labels]
        else:
            labels, source = range(stored.shape[0]), where.classifier
        if not labels:
            raise InputError(f"{source} is empty. List one class a line, in the head's order.")
        classes = Classes.of(labels, str(source))
    count = stored.shape[0] if stored else len(classes)
    for length, origin in (
        (len(classes), source),
        (count if names is None else len(names), where.names or where.classifier),
    ):
        if length != count:
            raise InputError(
                f"{origin} lists {length} classes, but the head has {count}. "
                "List one class a line, in the head's order, with no header."
            )
    return replace(classes, names=names) if names else classes


def _splits(
    settings: DataSettings,
    where: Locations,
    manifest: bundle_folder.Manifest | None,
    classes: Classes,
    by_count: Splits,
) -> Splits | None:
    """The splits that files state, if they are to be used."""
    if not settings.are_default:
        if where.splits is not None:
            log.warning(f"The split thresholds were changed, so {where.splits} is not used.")
        return None
    if where.splits is not None:
        return read_splits(where.splits, classes, by_count)
    if manifest is not None and len(manifest.splits.few) and len(manifest.splits.base):
        return manifest.splits
    return None


def _check_normalised(features: Features, experts: int) -> None:
    first = features.rows(torch.arange(min(len(features), 256)))
    largest = max(float(part.norm(dim=1).max()) for part in first.chunk(experts, dim=1))
    if abs(largest - 1) > 0.02:
        raise InputError(
            f"{features.source}: an expert's features have length {largest:.3g}, but RIDE's cosine "
            "head needs length 1. Normalise each expert's features, as `extract` does."
        )
