"""few.txt, medium.txt and many.txt."""

from pathlib import Path

from alphanet_pl.bundle.classes import Classes
from alphanet_pl.bundle.splits import GROUPS, Splits
from alphanet_pl.files.formats.text import read_entries
from alphanet_pl.system.errors import InputError, listed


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
