"""The paths that data settings stand for."""

from dataclasses import dataclass
from pathlib import Path

from alphanet_pl.files.bundle_folder import CLASSIFIER, MANIFEST
from alphanet_pl.files.settings import FIT_A_HEAD, DataSettings
from alphanet_pl.system.errors import InputError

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
