"""Writing the report: one self-contained HTML page, with its figures and tables beside it."""

import base64
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from alphanet_pl.report.figures.style import MissingPlot, Plot
from alphanet_pl.report.markup import Table
from alphanet_pl.report.recommendation import stored_verdicts
from alphanet_pl.report.results_table import build_results_tables, require_metric
from alphanet_pl.report.sections import Chapter, Item, ReportOptions, Text, build_overview
from alphanet_pl.report.study import Study, collect_studies, filter_studies
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.writing import write_text

_GENERATOR = '<meta name="generator" content="alphanet_pl">'
_OPEN_TABLES = ("overview", "headline", "selected", "compare", "calibration", "rare_classes")


def write_report(
    root: Path,
    out: Path,
    options: ReportOptions,
    on_progress: Callable[[int, int], None] = lambda *_: None,
) -> tuple[Path, dict[str, str]]:
    """Write the report on all runs below `root` into the folder `out`.

    Returns the page's path, and for each job that has no result, the reason.
    """
    page = out / "index.html"
    if page.exists() and _GENERATOR.encode() not in page.read_bytes()[:1000]:
        raise InputError(f"{page} is not a report, and is left as it is. Choose another --out.")
    studies, unfinished = collect_studies(root)
    studies = filter_studies(studies, options.focus)
    if options.by:
        require_metric(studies, options.by)
    verdicts = stored_verdicts(root)
    tables = build_results_tables(studies, options.by)
    overview = [item for table in tables for item in build_overview(table)]
    others = [study.name for study in studies if all(study not in each.studies for each in tables)]
    if overview and others:
        overview.append(
            f"This summary leaves out {listed(others)}, whose main metric no other data set shares."
        )
    chapters = [
        Chapter(study, root, options, verdicts.get(study.first.metrics["fingerprint"]))
        for study in studies
    ]
    contents = [{"": chapter.build_opening(), **chapter.build_details()} for chapter in chapters]
    total = len(overview) + sum(len(items) for each in contents for items in each.values())
    done = 0

    def render(items: Sequence[Item], subfolder: str) -> list[dict[str, Any]]:
        nonlocal done
        entries = []
        for item in items:
            entries.append(_render(item, out, subfolder, options.pdf))
            on_progress(done := done + 1, total)
        return entries

    environment = Environment(
        loader=PackageLoader(__package__, "page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    html = environment.get_template("index.html").render(
        overview=render(overview, "."),
        chapters=[
            {
                "name": study.name,
                "slug": slug,
                "sections": {
                    heading: render(items, slug if len(studies) > 1 else ".")
                    for heading, items in sections.items()
                },
            }
            for study, slug, sections in zip(studies, _make_slugs(studies), contents, strict=True)
        ],
        unfinished=unfinished,
        generator=_GENERATOR,
        figure_kinds=["png", "pdf"] if options.pdf else ["png"],
    )
    write_text(page, html)
    return page, unfinished


def _make_slugs(studies: Sequence[Study]) -> list[str]:
    """Make a distinct name for each data set that is safe as a folder name and as an anchor."""
    plain = [
        re.sub(r"[^a-z0-9_]+", "-", study.name.lower()).strip("-")[:60] or "data"
        for study in studies
    ]
    return [slug if plain.count(slug) == 1 else f"{slug}-{i}" for i, slug in enumerate(plain, 1)]


def _render(item: Item, out: Path, subfolder: str, pdf: bool) -> dict[str, Any]:
    """Write an item's files, and return what the template needs to show it."""
    if isinstance(item, Plot):
        path = Path("figures", subfolder, item.name)
        image = item.save(out / path.parent, pdf=pdf)
        png = base64.b64encode(image.png).decode()
        return {"kind": "plot", "item": item, "image": image, "png": png, "file": path.as_posix()}
    if isinstance(item, Table):
        path = Path("tables", subfolder, item.name)
        item.save(out / path.parent)
        is_open = item.name.startswith(_OPEN_TABLES)
        return {"kind": "table", "item": item, "is_open": is_open, "file": path.as_posix()}
    if isinstance(item, MissingPlot):
        return {"kind": "missing", "item": item}
    return {"kind": "text", "item": item if isinstance(item, Text) else Text(item, "plain")}
