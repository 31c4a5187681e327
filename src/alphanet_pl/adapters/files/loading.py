"""Loading a bundle from the files that the data settings point to."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from alphanet_pl.adapters.assembly import FitHead, assemble
from alphanet_pl.adapters.checkpoints.loading import (
    StoredHead,
    head_source_files,
    open_head,
    plan_storage,
)
from alphanet_pl.adapters.data_settings import FIT_A_HEAD, DataSettings
from alphanet_pl.adapters.files.bundle_folder import (
    CLASSIFIER,
    DESCRIPTIONS,
    MANIFEST,
    Manifest,
    list_bundle_files,
    read_bundle_split,
    read_manifest,
    read_single_array,
    restore_changes,
)
from alphanet_pl.adapters.files.feature_files import read_splits
from alphanet_pl.adapters.files.file_names import find_feature_files, is_table
from alphanet_pl.adapters.given import ClassList, Given, GivenHead
from alphanet_pl.adapters.labels.reading import (
    LabelledShard,
    infer_classes,
    labels_of,
    read_label_list,
)
from alphanet_pl.adapters.labels.tasks import TASK, resolve_task
from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.class_groups import GROUPS, ClassGroups
from alphanet_pl.core.classes import Classes, Label, label_from_text
from alphanet_pl.core.samples import Features
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.formats.text import read_column, read_entries
from alphanet_pl.system.errors import InputError, explained_by, listed

log = logging.getLogger(__name__)

_PACKAGED = "pkg://"
UNFINISHED_EXTRACTION = "extracting.json"


@dataclass(frozen=True)
class Locations:
    """The paths that the data settings name or imply."""

    features: Path
    manifest: Path | None
    classifier: Path | None
    splits: Path | None
    names: Path | None
    classes: Path | None
    descriptions: Path | None

    @classmethod
    def of(cls, settings: DataSettings) -> "Locations":
        """Resolve the paths, and refuse data that is unfinished or not yet downloaded."""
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
        described = settings.description_features
        descriptions = _resolve(described) if described else None
        return cls(features, manifest, classifier, splits, names, classes, descriptions)


def _resolve(text: str) -> Path:
    if text.startswith(_PACKAGED):
        return Path(__file__).parent / text.removeprefix(_PACKAGED)
    return Path(text).expanduser()


def _require_download(settings: DataSettings, features: Path, classifier: Path | None) -> None:
    if (features / MANIFEST).is_file():
        return
    patterns = [getattr(settings, split) for split in settings.parts]
    wanted = [features / pattern for pattern in patterns if pattern]
    wanted += [classifier] if classifier else []
    present = {path: path.is_file() or any(path.parent.glob(path.name)) for path in wanted}
    if not all(present.values()):
        lines = "".join(
            f"\n  {'found  ' if ok else 'missing'} {path}" for path, ok in present.items()
        )
        raise InputError(
            f"The data for {settings.name or 'this experiment'} is not there. Looked for:{lines}\n"
            f"Get it from {settings.download}, and give its folder with paths.data=DIR.\n"
            "To try a study without a download, use +sweep=study, as `make study` does. To make "
            "features from your own images and checkpoint, see `alphanet-pl extract --help`."
        )


def class_group_files(location: Path) -> dict[str, Path]:
    """Return the files that list the class groups.

    A folder, or its few.txt, gives all three. Any other file lists only the rare classes.
    """
    if location.name in ("medium.txt", "many.txt"):
        raise InputError(f"{location} lists no rare classes. Give few.txt, or its folder.")
    if location.name == "few.txt":
        location = location.parent
    elif not location.is_dir():
        return {"few": location}
    return {group: location / f"{group}.txt" for group in GROUPS}


def read_class_groups(location: Path, classes: Classes, by_count: ClassGroups) -> ClassGroups:
    """Read the rare classes and, where they exist, medium.txt and many.txt."""
    found: dict[int, str] = {}
    files = class_group_files(location)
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
            f"{location}: no file lists class {listed(classes.labels[i] for i in missing)}. "
            "Add each class to few.txt, medium.txt or many.txt."
        )
    for index in missing:
        found[index] = by_count.groups[index] if by_count.groups[index] in unlisted else unlisted[0]
    return ClassGroups([found[index] for index in range(len(classes))])


def load_bundle(settings: DataSettings, fit_head: FitHead) -> Bundle:
    """Read and check a bundle. `fit_head` is called if `data.classifier=fit`."""
    where = Locations.of(settings)
    manifest = read_manifest(where.manifest) if where.manifest else None
    if where.classifier is None and settings.classifier != FIT_A_HEAD:
        raise InputError(
            f"There is no head for the features in {where.features}. Give one with "
            f"data.classifier=FILE, or have one fitted with data.classifier={FIT_A_HEAD}."
        )
    given, stored = (
        _read_bundle_folder(settings, where, manifest) if manifest else _read_files(settings, where)
    )
    descriptions = _descriptions_file(where, manifest)
    shown = _read_class_list(where.names, as_numbers=False)
    given = replace(
        given,
        names=replace(shown, for_display=True) if shown else given.names,
        splits=partial(_stated_class_groups, settings, where, manifest),
        description_features=read_single_array(descriptions) if descriptions else None,
        description_source=str(descriptions),
    )
    task = settings.task or (manifest.task if manifest else stored and stored.task)
    bundle = assemble(given, settings.model_copy(update={"task": task}), fit_head)
    if bundle.task is MULTILABEL:
        # Notes that only suggest this task no longer apply.
        notes = [note for note in bundle.notes if getattr(note, "option", None) != TASK]
        bundle = replace(bundle, notes=notes)
    if manifest is not None:
        has_own_head = settings.classifier is None
        own = manifest if has_own_head else manifest.model_copy(update={"class_changes": None})
        bundle = restore_changes(bundle, where.features, own)
        if manifest.counts_are_estimated and settings.counts is None:
            bundle = replace(bundle, counts_are_estimated=True)
    if stored is not None:
        features = next(filter(len, bundle.parts.values())).features
        if stored.layers[0].is_cosine:
            _check_normalised(features, len(stored.layers))
        # The demo's head is in half precision only to keep the package small.
        if not settings.features.startswith(_PACKAGED):
            bundle = replace(bundle, storage=plan_storage(stored, features))
    return bundle.with_val_from_test(settings.val_from_test) if settings.val_from_test else bundle


def _read_files(settings: DataSettings, where: Locations) -> tuple[Given, StoredHead | None]:
    """Read the user's own files of features and labels, and the head."""
    splits = read_splits(settings, where.features)
    first = next(iter(splits.values()))[0]
    with explained_by(first.guesses):
        seen = infer_classes(resolve_task(labels_of(splits), settings.task).labels)
    stored, n_features = None, first.shard.array.shape[1]
    if where.classifier is not None:
        stored = open_head(where.classifier, settings.head_key, width=n_features, classes=len(seen))
        files = (
            find_feature_files(settings, where.features) if stored.shape[1] != n_features else ()
        )
        if any(map(is_table, files)):
            # Free the first reading before the second, which the head's size guides.
            del splits, first
            splits = read_splits(settings, where.features, stored.shape[1])
    are_numbers = isinstance(seen[0], int)
    head, names = _wrap_head(stored, where, are_numbers) if stored else (None, None)
    return Given(splits, head, _read_class_list(where.classes, are_numbers), names), stored


def _read_bundle_folder(
    settings: DataSettings, where: Locations, manifest: Manifest
) -> tuple[Given, StoredHead | None]:
    """Read one of our own bundle folders, and its head or the one that replaces it."""
    if where.classes is not None:
        raise InputError(f"{where.manifest} states its own classes. Leave data.classes out.")
    if manifest.class_changes and settings.changes_classes and settings.classifier is None:
        raise InputError(
            f"{where.features} was written with its classes already changed. Leave out "
            "data.new_classes, data.class_map and data.keep_classes, or convert the original again."
        )
    wanted: list[str] = [split for split in settings.parts if split in manifest.parts]
    splits = {split: [read_bundle_split(where.features, manifest, split)] for split in wanted}
    if not splits:
        raise InputError(f"{where.manifest} has none of the splits {listed(settings.parts)}.")
    classes, n_rows = manifest.classes, manifest.head_rows or len(manifest.classes)
    stored, head = None, None
    if where.classifier is not None:
        n_features = splits[wanted[0]][0].shard.array.shape[1]
        stored = open_head(where.classifier, settings.head_key, width=n_features, classes=n_rows)
        head, _ = _wrap_head(stored, where, are_numbers=True)
    if head is None or head.head.classes == len(classes):
        n_rows = len(classes)
    if n_rows < len(classes):
        splits = {k: [_with_own_labels(each, classes, n_rows)] for k, (each,) in splits.items()}
    # Estimated counts describe the bundle's own head, and no other.
    has_counts = manifest.counts and not (manifest.counts_are_estimated and settings.classifier)
    counts = np.array(manifest.counts)[:n_rows] if has_counts else None
    given = Given(
        splits,
        head,
        ClassList(classes.labels[:n_rows], str(where.manifest)),
        ClassList(classes.names[:n_rows], str(where.manifest)),
        counts=counts,
        is_per_position=manifest.per_position,
        labels_are_rows=n_rows == len(classes),
        feature_names=manifest.feature_names,
    )
    return given, stored


def _with_own_labels(shard: LabelledShard, classes: Classes, n_rows: int) -> LabelledShard:
    """Replace indices by labels. A class that the head lacks goes by its name, if it has one."""
    added = zip(classes.labels[n_rows:], classes.names[n_rows:], strict=True)
    own = [*classes.labels[:n_rows], *(k if str(k) == name else name for k, name in added)]
    by_index: dict[Label | None, Label] = dict(enumerate(own))
    distinct = [by_index.get(index, index) for index in shard.labels.distinct]
    return replace(shard, labels=replace(shard.labels, distinct=distinct))


def _descriptions_file(where: Locations, manifest: Manifest | None) -> Path | None:
    is_stored = manifest is not None and manifest.descriptions
    return where.descriptions or (where.features / DESCRIPTIONS if is_stored else None)


def _read_class_list(path: Path | None, as_numbers: bool) -> ClassList | None:
    if path is None:
        return None
    entries = read_column(path)
    return ClassList([*map(label_from_text, entries)] if as_numbers else entries, str(path))


def _wrap_head(
    stored: StoredHead, where: Locations, are_numbers: bool
) -> tuple[GivenHead, ClassList | None]:
    """Return the head with what its file says about the classes, and the class names.

    If the data's labels are numbers and the file lists words, those are taken as names.
    """
    source, names = str(where.classifier), stored.class_names
    labels: list[Label] | None = None
    if stored.class_labels is not None and where.classes is None and where.manifest is None:
        labels = read_label_list(stored.class_labels, f"{source}[classes]")
        if are_numbers and all(isinstance(label_from_text(str(each)), str) for each in labels):
            names = [str(each) for each in labels]
            labels = None
    if labels == list(range(stored.shape[0])):
        labels = None
    guesses = [stored.guess] if stored.guess else []
    head = GivenHead(stored.head(), source, labels, names, notes=stored.notes, guesses=guesses)
    return head, ClassList(names, source) if names else None


def input_files(settings: DataSettings) -> list[Path]:
    """List every file that `load_bundle` would read."""
    where = Locations.of(settings)
    manifest = read_manifest(where.manifest) if where.manifest else None
    if manifest is None:
        files = list(find_feature_files(settings, where.features))
    else:
        files = list_bundle_files(where.features, manifest, settings.parts)
    files += class_group_files(where.splits).values() if where.splits else []
    lists = (where.manifest, where.names, where.classes, _descriptions_file(where, manifest))
    files += [path for path in lists if path]
    if where.classifier is not None:
        files += head_source_files(where.classifier)
    return files


def _stated_class_groups(
    settings: DataSettings,
    where: Locations,
    manifest: Manifest | None,
    classes: Classes,
    by_count: ClassGroups,
) -> ClassGroups | None:
    """Return the class groups that files state, unless the user changed the thresholds."""
    if not settings.are_default:
        if where.splits is not None:
            log.warning(
                f"The thresholds of the class groups were changed, so {where.splits} is not used."
            )
        return None
    if where.splits is not None:
        return read_class_groups(where.splits, classes, by_count)
    if manifest is None:
        return None
    stored = ClassGroups(manifest.splits.groups[: len(classes)])
    return stored if len(stored.few) and len(stored.base) else None


def _check_normalised(features: Features, experts: int) -> None:
    first = features.rows(torch.arange(min(len(features), 256)))
    largest = max(float(split.norm(dim=1).max()) for split in first.chunk(experts, dim=1))
    if abs(largest - 1) > 0.02:
        raise InputError(
            f"{features.source}: an expert's features have length {largest:.3g}, but RIDE's cosine "
            "head needs length 1. Normalise each expert's features, as `extract` does."
        )
