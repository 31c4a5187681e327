"""The name of a job's folder in a sweep."""

import json
import re

import xxhash

from alphanet_pl.runs.settings import Job

_SHOWN = ("k", "rho", "metric", "objective", "budget", "base_budget", "seed")


def folder_name(job: Job) -> str:
    """A name that depends on the job's settings alone, and not on its place in the sweep."""
    settings = job.description["settings"]
    words = [job.data_description["name"][:40], job.method.name]
    words += [_word(key, settings[key]) for key in _SHOWN if settings.get(key) is not None]
    # Defaults stay out, so that a setting added in a later version renames no folder.
    parts = (job.method, job.choices)
    changed = [each.model_dump(mode="json", exclude_defaults=True) for each in parts]
    fields = {key for each in parts for key in type(each).model_fields}
    if others := {key: value for key, value in settings.items() if key not in fields}:
        changed.append(others)
    stated = json.dumps([changed, job.data_description], sort_keys=True)
    return f"{safe('-'.join(words))[:200]}-{xxhash.xxh32_hexdigest(stated.encode())}"


def safe(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.,=+-]", "_", text).lstrip(".")


def _word(key: str, value: object) -> str:
    return f"{key}{value:.10g}" if isinstance(value, int | float) else str(value)[:20]
