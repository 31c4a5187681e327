"""One self-contained page, with its figures and tables as files beside it."""

import base64
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from alphanet_pl.bundle.splits import GROUPS
from alphanet_pl.report.comparison import stored_verdicts
from alphanet_pl.report.figures.style import Missing, Plot
from alphanet_pl.report.sections import Item, Options, sections
from alphanet_pl.report.study import Study, collect, focused
from alphanet_pl.report.table import Table
from alphanet_pl.system.atomic import write_text
from alphanet_pl.system.errors import InputError

_GENERATOR = '<meta name="generator" content="alphanet_pl">'
_LONG_TABLE = 16


def write_report(
    root: Path,
    out: Path,
    options: Options,
    on_progress: Callable[[int, int], None] = lambda *_: None,
) -> tuple[Path, dict[str, str]]:
    """Returns the page's path, and the jobs that have no result."""
    page = out / "index.html"
    if page.exists() and _GENERATOR.encode() not in page.read_bytes()[:1000]:
        raise InputError(f"{page} is not a report, and is left as it is. Choose another --out.")
    studies, unfinished = collect(root)
    studies = list(focused(studies, options.focus))
    verdicts = stored_verdicts(root)
    contents = [
        sections(study, root, options, verdicts.get(study.first.metrics["fingerprint"]))
        for study in studies
    ]
    total, done = sum(len(items) for content in contents for items in content.values()), 0
    chapters = []
    for study, slug, content in zip(studies, _slugs(studies), contents, strict=True):
        rendered: dict[str, list[dict[str, Any]]] = {heading: [] for heading in content}
        for heading, items in content.items():
            for item in items:
                rendered[heading].append(_render(item, out, slug if len(studies) > 1 else "."))
                on_progress(done := done + 1, total)
        chapters.append(
            {"study": study, "slug": slug, "facts": _facts(study), "sections": rendered}
        )

    environment = Environment(
        loader=PackageLoader(__package__, "page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    template = environment.get_template("index.html")
    write_text(
        page, template.render(chapters=chapters, unfinished=unfinished, generator=_GENERATOR)
    )
    return page, unfinished


def _slugs(studies: list[Study]) -> list[str]:
    plain = [
        re.sub(r"[^a-z0-9_]+", "-", study.name.lower()).strip("-")[:60] or "data"
        for study in studies
    ]
    return [slug if plain.count(slug) == 1 else f"{slug}-{i}" for i, slug in enumerate(plain, 1)]


def _facts(study: Study) -> str:
    sizes = ", ".join(f"{(study.groups == group).sum():,} {group}" for group in GROUPS)
    runs = sum(len(setting.runs) for setting in study.settings)
    return f"{len(study.groups):,} classes ({sizes}); {runs} {'run' if runs == 1 else 'runs'}."


def _render(item: Item, out: Path, subfolder: str) -> dict[str, Any]:
    if isinstance(item, Plot):
        folder = Path("figures", subfolder)
        png = base64.b64encode(item.save(out / folder)).decode()
        return {"kind": "plot", "item": item, "png": png, "file": (folder / item.name).as_posix()}
    if isinstance(item, Table):
        folder = Path("tables", subfolder)
        item.save(out / folder)
        is_folded = item.name == "prediction_bins" or (
            len(item.frame) > _LONG_TABLE and item.name != "rare_classes"
        )
        return {
            "kind": "table",
            "item": item,
            "folded": is_folded,
            "file": (folder / item.name).as_posix(),
        }
    return {"kind": "missing" if isinstance(item, Missing) else "text", "item": item}
