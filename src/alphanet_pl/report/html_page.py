"""The report: one self-contained HTML page, with its figures and tables as files beside it."""

import base64
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from alphanet_pl.adapters.files.related_classes import WORDNET_ID, group_nearness, read_wordnet_ids
from alphanet_pl.core.class_groups import GROUPS
from alphanet_pl.evaluation import wordnet
from alphanet_pl.report.accuracy_tables import (
    TOP5,
    Measure,
    build_accuracy_tables,
    build_headline_table,
    describe_change,
    list_measures,
)
from alphanet_pl.report.figures.curves import plot_tradeoff, plot_training
from alphanet_pl.report.figures.per_class import plot_classes, plot_flows, plot_outcomes
from alphanet_pl.report.figures.style import MissingPlot, Plot
from alphanet_pl.report.figures.sweeps import plot_sweeps
from alphanet_pl.report.markup import Table
from alphanet_pl.report.predictions import (
    Predictions,
    build_explanation_table,
    build_flow_table,
    explain_classes,
)
from alphanet_pl.report.recommendation import Verdict, stored_verdicts
from alphanet_pl.report.study import (
    Setting,
    Study,
    collect_studies,
    filter_studies,
    find_shared_overrides,
    find_varying_keys,
)
from alphanet_pl.report.summary import shift_line, shown_measures, validation_line
from alphanet_pl.runs.folder import METRICS, Run
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.writing import write_text

Item = Table | Plot | MissingPlot | str
_GENERATOR = '<meta name="generator" content="alphanet_pl">'
_LONG_TABLE = 16
_wordnet = cache(wordnet.wordnet_nearness)


@dataclass(frozen=True)
class ReportOptions:
    """The report's options: which setting to show in detail, and which classes are related."""

    focus: Mapping[str, str] = field(default_factory=dict)
    wordnet_ids: Path | None = None
    wordnet: Path | None = None
    groups: Path | None = None


def build_sections(
    study: Study, root: Path, options: ReportOptions, verdict: Verdict | None = None
) -> dict[str, list[Item]]:
    """Build one study's part of the page: the text, tables and figures under each heading."""
    focus = _choose_focus(study, options, verdict)
    label = _name_setting(study, focus)
    training: list[Item] = [plot] if (plot := plot_training(focus)) else []
    advice: list[Item] = [verdict.advice, verdict.table] if verdict else []
    if study.part is None:
        nothing = "This input has no test or validation data, so nothing was measured."
        return {"Results": [nothing, *advice, *training]}

    nearness, absent = _read_related_classes(study, root, options)
    measures = [*list_measures(study), TOP5] + [
        Measure(kind.lower(), f"{kind[0].upper()}{kind[1:]} accuracy", near)
        for kind, near in nearness.items()
    ]
    shown = _choose_one_per_method(study, focus)
    common = find_shared_overrides(shown) if len(shown) > 1 else []
    curves = plot_tradeoff(
        {
            each.label(k for k in each.overridden_keys if k not in common): each.runs
            for each in shown
        }
    )
    metrics = [run.metrics for run in focus.runs]
    metric = shown_measures(metrics[0])[0]
    top: list[Item | None] = [
        describe_change(focus, label, metric),
        *(f"Warning: {warning}" for warning in metrics[0].get("warnings", ())),
        validation_line(metrics[0]),
        build_headline_table(focus, label),
        shift_line(metrics),
    ]
    if verdict and (paper := _find_alphanet(shown, focus)):
        others = [
            describe_change(paper, _name_setting(study, paper), metric),
            shift_line([r.metrics for r in paper.runs]),
        ]
        top.append(" ".join(filter(None, others)))
    notes = dict.fromkeys(
        note for setting in study.settings for note in setting.runs[0].metrics["notes"]
    )
    sweeps = list(plot_sweeps(study, str(root)))
    content: dict[str, list[Item | None]] = {
        "Gained and lost": [*top, *advice],
        "Results": [
            curves,
            *(table for measure in measures for table in build_accuracy_tables(study, measure)),
            *notes,
        ],
        "Sweeps": [item for item in sweeps if not isinstance(item, MissingPlot)],
        "A closer look": [*_build_closer_look(study, focus, nearness), *training],
        "Not run": [*(item for item in sweeps if isinstance(item, MissingPlot)), *absent],
    }
    found = {heading: [i for i in items if i is not None] for heading, items in content.items()}
    return {heading: items for heading, items in found.items() if items}


def _choose_focus(study: Study, options: ReportOptions, verdict: Verdict | None) -> Setting:
    """The recommended setting, unless the reader chose one."""
    folder = verdict and not options.focus.keys() - {"data"} and verdict.folder
    if folder and (folder / METRICS).is_file():
        return study.find_setting(Run.open(folder)) or study.choose_setting({})
    return study.choose_setting(options.focus)


def _name_setting(study: Study, setting: Setting) -> str:
    return setting.label(
        dict.fromkeys([*find_varying_keys(study.settings), *setting.overridden_keys])
    )


def _find_alphanet(shown: list[Setting], focus: Setting) -> Setting | None:
    return next((s for s in shown if s.values["method"] == "alphanet" and s is not focus), None)


def _build_closer_look(study: Study, focus: Setting, nearness: dict[str, Array]) -> list[Item]:
    if study.is_few.all() or not study.is_few.any():
        return []
    predictions = Predictions(study, focus)
    kinds: dict[str, Array | None] = {"feature": None, **nearness}
    seeds = f"{len(focus.runs)} seeds" if len(focus.runs) > 1 else "one seed"
    return [
        f"This section is about {_name_setting(study, focus)}, with {seeds}. Choose another with "
        "--focus KEY=VALUE.",
        plot_outcomes(predictions),
        *(plot_flows(predictions, kind, near) for kind, near in kinds.items()),
        build_flow_table(predictions, kinds),
        *plot_classes(predictions),
        build_explanation_table(explain_classes(predictions)),
    ]


def _choose_one_per_method(study: Study, focus: Setting) -> list[Setting]:
    methods = dict.fromkeys(setting.values["method"] for setting in study.settings)
    return [
        focus if m == focus.values["method"] else study.choose_setting({"method": m})
        for m in methods
    ]


def _read_related_classes(
    study: Study, root: Path, options: ReportOptions
) -> tuple[dict[str, Array], list[MissingPlot]]:
    """Read which classes are related, by WordNet or by groups; or else say how to supply that."""
    found, names = {}, study.classes.names
    reason = "This needs each class's WordNet id, or a file of class groups (--groups FILE):"
    if options.wordnet_ids:
        ids = read_wordnet_ids(options.wordnet_ids, len(names))
        found["WordNet"] = _wordnet(tuple(ids), options.wordnet)
    elif all(WORDNET_ID.match(name) for name in names):
        try:
            found["WordNet"] = _wordnet(tuple(name[:9] for name in names), options.wordnet)
        except InputError as error:
            reason = str(error)
    if options.groups:
        found["group"] = group_nearness(options.groups, study.classes)
    command = f"alphanet-pl report {shlex.quote(str(root))} --wordnet-ids FILE"
    return found, [] if found else [MissingPlot("Errors between related classes", reason, command)]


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
    studies = list(filter_studies(studies, options.focus))
    verdicts = stored_verdicts(root)
    contents = [
        build_sections(study, root, options, verdicts.get(study.first.metrics["fingerprint"]))
        for study in studies
    ]
    total, done = sum(len(items) for content in contents for items in content.values()), 0
    chapters = []
    for study, slug, content in zip(studies, _make_slugs(studies), contents, strict=True):
        rendered: dict[str, list[dict[str, Any]]] = {heading: [] for heading in content}
        for heading, items in content.items():
            for item in items:
                rendered[heading].append(_render(item, out, slug if len(studies) > 1 else "."))
                on_progress(done := done + 1, total)
        chapters.append(
            {"study": study, "slug": slug, "facts": _describe_study(study), "sections": rendered}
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


def _make_slugs(studies: list[Study]) -> list[str]:
    plain = [
        re.sub(r"[^a-z0-9_]+", "-", study.name.lower()).strip("-")[:60] or "data"
        for study in studies
    ]
    return [slug if plain.count(slug) == 1 else f"{slug}-{i}" for i, slug in enumerate(plain, 1)]


def _describe_study(study: Study) -> str:
    sizes = ", ".join(f"{(study.groups == group).sum():,} {group}-shot" for group in GROUPS)
    runs = sum(len(setting.runs) for setting in study.settings)
    return (
        f"{len(study.groups):,} classes ({sizes}); {runs} {'run' if runs == 1 else 'runs'}. "
        "The few-shot classes are called rare below, and all others base classes. The baseline is "
        "the classifier before its correction."
    )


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
    return {"kind": "missing" if isinstance(item, MissingPlot) else "text", "item": item}
