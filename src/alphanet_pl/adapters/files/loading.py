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
    groups_path,
    read_manifest,
)
from alphanet_pl.adapters.files.feature_files import read_splits
from alphanet_pl.adapters.files.file_names import find_feature_files, is_table
from alphanet_pl.adapters.given import ClassList, Given, GivenHead
from alphanet_pl.adapters.labels.reading import labels_seen, read_label_list
from alphanet_pl.core.bundle import SPLITS, Bundle
from alphanet_pl.core.class_groups import GROUPS, ClassGroups
from alphanet_pl.core.classes import Classes, Label, label_from_text
from alphanet_pl.core.samples import Features
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.text import read_column, read_entries
from alphanet_pl.system.buffers import Array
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
    given, stored = _read_files(settings)
    bundle = assemble(given, settings, fit_head)
    if stored is not None:
        if stored.layers[0].is_cosine:
            _check_normalised(bundle.train.features, len(stored.layers))
        # The demo's head is in half precision only to keep the package small.
        if not settings.features.startswith(_PACKAGED):
            bundle = replace(bundle, storage=plan_storage(stored, bundle.train.features))
    return bundle.with_val_from_test(settings.val_from_test) if settings.val_from_test else bundle


def _read_files(settings: DataSettings) -> tuple[Given, StoredHead | None]:
    where = Locations.of(settings)
    manifest = read_manifest(where.manifest) if where.manifest else None
    own = _with_bundle_file_names(settings, manifest)
    splits = read_splits(own, where.features)
    with explained_by(splits["train"][0].guesses):
        seen = labels_seen(splits)
    stored = None
    if where.classifier is not None:
        n_features = splits["train"][0].shard.array.shape[1]
        count = len(manifest.classes if manifest else seen)
        stored = open_head(where.classifier, settings.head_key, width=n_features, classes=count)
        if stored.shape[1] != n_features and any(
            map(is_table, find_feature_files(own, where.features))
        ):
            splits.clear()
            splits = read_splits(own, where.features, stored.shape[1])
    elif settings.classifier != FIT_A_HEAD:
        raise InputError(
            f"There is no head for the features in {where.features}. Give one with "
            f"data.classifier=FILE, or have one fitted with data.classifier={FIT_A_HEAD}."
        )
    are_numbers = isinstance(seen[0], int)
    head, names = _wrap_head(stored, where, are_numbers) if stored else (None, None)
    classes = _read_class_list(where.classes, are_numbers)
    if manifest is not None:
        if classes is not None:
            raise InputError(f"{where.manifest} states its own classes. Leave data.classes out.")
        classes = ClassList(manifest.classes.labels, str(where.manifest))
        names = ClassList(manifest.classes.names, str(where.manifest))
    descriptions = _descriptions_file(where, manifest)
    grouped = manifest.groups if manifest else ()
    groups = {k: _read_single_array(groups_path(where.features, k)) for k in grouped if k in splits}
    shown = _read_class_list(where.names, as_numbers=False)
    given = Given(
        splits,
        head,
        classes,
        replace(shown, for_display=True) if shown else names,
        splits=partial(_stated_class_groups, settings, where, manifest),
        counts=np.array(manifest.counts) if manifest and manifest.counts else None,
        groups=groups or None,
        description_features=_read_single_array(descriptions) if descriptions else None,
        description_source=str(descriptions),
        is_per_position=manifest is not None and manifest.per_position,
        labels_are_rows=manifest is not None,
        feature_names=manifest.feature_names if manifest else None,
    )
    return given, stored


def _descriptions_file(where: Locations, manifest: Manifest | None) -> Path | None:
    is_stored = manifest is not None and manifest.descriptions
    return where.descriptions or (where.features / DESCRIPTIONS if is_stored else None)


def _read_single_array(path: Path) -> Array:
    container = open_container(path)
    container.refuse_code()
    if len(container.arrays) != 1:
        raise InputError(
            f"{path} holds {len(container.arrays)} arrays ({listed(container.arrays)}). Save the "
            "one that is meant alone, as with numpy.save."
        )
    return next(iter(container.arrays.values()))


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
    files = list(find_feature_files(_with_bundle_file_names(settings, manifest), where.features))
    files += class_group_files(where.splits).values() if where.splits else []
    lists = (where.manifest, where.names, where.classes, _descriptions_file(where, manifest))
    files += [path for path in lists if path]
    files += [groups_path(where.features, k) for k in (manifest.groups if manifest else ())]
    if where.classifier is not None:
        files += head_source_files(where.classifier)
    return files


def _with_bundle_file_names(settings: DataSettings, manifest: Manifest | None) -> DataSettings:
    """Point the settings at a bundle folder's own files, if the features are one."""
    if manifest is None:
        return settings
    patterns = {split: f"{split}_*.npy" if split in manifest.parts else None for split in SPLITS}
    return settings.model_copy(
        update=patterns | {"features_key": None, "labels_key": None, "groups_key": None}
    )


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
    if manifest is not None and len(manifest.splits.few) and len(manifest.splits.base):
        return manifest.splits
    return None


def _check_normalised(features: Features, experts: int) -> None:
    first = features.rows(torch.arange(min(len(features), 256)))
    largest = max(float(split.norm(dim=1).max()) for split in first.chunk(experts, dim=1))
    if abs(largest - 1) > 0.02:
        raise InputError(
            f"{features.source}: an expert's features have length {largest:.3g}, but RIDE's cosine "
            "head needs length 1. Normalise each expert's features, as `extract` does."
        )
