"""The warnings and notes of many runs, merged so that each is shown once."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from alphanet_pl.report.selection import Selection
from alphanet_pl.report.study import Setting, Study
from alphanet_pl.runs.folder import Run
from alphanet_pl.system.errors import listed

# What a message is about (a data set, perhaps with a method), and its text.
Message = tuple[str, str]


def format_messages(kind: str, messages: Iterable[Message]) -> list[str]:
    """Format each distinct text once, as in "Warning for demo, shift: …"."""
    subjects = defaultdict(list)
    for subject, text in dict.fromkeys(messages):
        subjects[text].append(subject)
    return [f"{kind} for {'; '.join(names)}: {text}" for text, names in subjects.items()]


def selection_warnings(study: Study, selections: Mapping[str, Selection]) -> Iterator[Message]:
    """Yield the reasons to distrust a selection, or a mean over seeds."""
    for method, selection in selections.items():
        subject = f"{study.name}, {method}"
        if selection.warning:
            yield subject, selection.warning
        runs = [run for each in selection.candidates for run in (*each.runs, *each.superseded)]
        if difference := _find_code_difference(runs):
            text = f"Runs from different code are averaged or compared: {difference}."
            if any(each.superseded for each in selection.candidates):
                text += " Where a seed was run twice, the later run is used."
            yield subject, f"{text} Run them again with the same code."


def _find_code_difference(runs: Sequence[Run]) -> str | None:
    """Describe how the code of some runs differs, or return None if it is the same."""
    versions, hashes = set(), defaultdict(set)
    for run in runs:
        code = run.metrics.get("code") or {}
        version = code.get("version") or run.metrics.get("versions", {}).get("alphanet-pl", "?")
        versions.add(f"{version} at {code['commit'][:9]}" if code.get("commit") else version)
        for target, digest in (code.get("targets") or {}).items():
            hashes[target].add(digest)
    differences = [f"{path} was edited" for path, found in hashes.items() if len(found) > 1]
    if len(versions) > 1:
        differences.append(f"alphanet_pl {listed(sorted(versions), 4)}")
    return "; ".join(differences) or None


def all_warnings(
    study: Study, selections: Mapping[str, Selection], preferred: Sequence[Setting]
) -> list[Message]:
    """Return the warnings about the selections, followed by those of the runs."""
    return [*selection_warnings(study, selections), *run_messages(study, "warnings", preferred)]


def shared_messages(study: Study, key: str) -> list[Message]:
    """Return the "warnings" or "notes" that every run has, which are those about the data."""
    counts = Counter(text for run in study.runs for text in set(run.metrics.get(key, ())))
    texts = study.runs[0].metrics.get(key, ())
    return [(study.name, text) for text in texts if counts[text] == len(study.runs)]


def run_messages(study: Study, key: str, preferred: Sequence[Setting]) -> list[Message]:
    """Return the "warnings" or "notes" of all runs.

    Messages that differ only in their numbers are merged. The example that stands for them comes
    from the earliest of the `preferred` settings that has one.
    """
    shared = shared_messages(study, key)
    # A run can have several messages of one pattern, which stay apart by their position.
    kinds: dict[tuple[str, int], list[tuple[Setting, str]]] = defaultdict(list)
    for setting in dict.fromkeys([*preferred, *study.settings]):
        for run in setting.runs:
            seen: Counter[str] = Counter()
            for text in run.metrics.get(key, ()):
                if (study.name, text) not in shared:
                    pattern = re.sub(r"\d+([.,]\d+)*", "#", text)
                    kinds[pattern, seen[pattern]].append((setting, text))
                    seen[pattern] += 1
    messages = []
    for cases in kinds.values():
        setting, text = cases[0]
        methods = dict.fromkeys(each.method for each, _ in cases)
        total = sum(len(each.runs) for method in methods for each in study.by_method[method])
        subject = study.name_setting(setting)
        if len(cases) == total and all(other == text for _, other in cases):
            subject = listed(methods, 20)
        elif (more := len(cases) - 1) > 0:
            owners = f" of {listed(methods, 20)}" if len(methods) > 1 else ""
            subject += f" (and {more} more run{'s' * (more > 1)}{owners})"
        messages.append((f"{study.name}, {subject}", text))
    return shared + messages
