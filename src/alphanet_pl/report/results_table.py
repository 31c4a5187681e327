"""The table of a paper: each method's selected setting on each data set, and its test result."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from alphanet_pl.report.figures.comparison import plot_ranks
from alphanet_pl.report.markup import (
    DASH,
    Table,
    escape_latex,
    escape_markdown,
    format_cell,
    frame_to_csv,
    latex_tabular,
    markdown_table,
    spell_for_pdflatex,
    spread,
)
from alphanet_pl.report.messages import Message, selection_warnings
from alphanet_pl.report.metric import Metric
from alphanet_pl.report.ranks import Ranks
from alphanet_pl.report.selection import Selection, choose_metric, default_metric, select_per_method
from alphanet_pl.report.study import BASELINE, Study, method_order
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.writing import write_text

_NOTICE = "Written by `alphanet-pl table`, which replaces this file when it is run again."
# \section comes from a document class, so it is undefined only if this is the main file.
_LATEX_START = rf"""% {_NOTICE}
% Compile it alone, or \input it into a document that loads booktabs.
\ifdefined\section\else\documentclass{{article}}\usepackage{{booktabs}}\def\alphanetend{{\end{{document}}}}\begin{{document}}\fi
"""
_LATEX_END = "\\csname alphanetend\\endcsname\n"
# What fits on a page of LaTeX's article class in \small, in characters and in lines.
_PAGE_WIDTH, _PAGE_HEIGHT = 70, 42
_HEADING_WIDTH = 11


@dataclass(frozen=True, eq=False)
class ResultsTable:
    """Test results of all methods on all data sets.

    Attributes:
        studies: the data sets.
        by: the metric by which settings are selected, on validation data.
        shown: the metric that is reported, on test data.
    """

    studies: Sequence[Study]
    by: Metric
    shown: Metric

    @classmethod
    def of(
        cls, studies: Sequence[Study], by: Metric | None, shown: Metric | None
    ) -> "ResultsTable":
        """Build the table. `by` defaults to the runs' objective, and `shown` to `by`."""
        defaults = dict.fromkeys(map(default_metric, studies))
        if by is None and len(defaults) > 1:
            raise InputError(
                f"The data sets have different objectives ({listed(defaults)}). Choose one with "
                "--by."
            )
        by = by or next(iter(defaults))
        for metric in (by, shown or by):
            require_metric(studies, metric)
        return cls(studies, by, shown or by)

    @cached_property
    def selections(self) -> dict[Study, dict[str, Selection]]:
        """Each data set's selected setting of each method."""
        return {study: select_per_method(study, self.by) for study in self.studies}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The contents of table.csv: one row for each data set and method."""
        rows = [
            {
                "data": study.name,
                "method": method,
                "selected": _describe_selected(study, selection),
                "mean": selection.setting.mean(self.shown, "test"),
                "sd": spread(selection.setting.measure(self.shown, "test")),
                "seeds": len(selection.setting.runs),
                "metric": str(self.shown),
                "selected_by": str(self.by),
                "validation": selection.validation,
                "basis": selection.basis,
                "candidates": len(selection.candidates),
            }
            for study, selections in self.selections.items()
            for method, selection in selections.items()
        ]
        return pd.DataFrame(rows)

    @cached_property
    def means(self) -> pd.DataFrame:
        """The mean test results, as data sets × methods."""
        means = self.frame.pivot(index="data", columns="method", values="mean")
        names = [study.name for study in self.studies]
        return means.loc[names, sorted(means.columns, key=method_order)]

    @cached_property
    def ranks(self) -> Ranks:
        """The methods' ranks and significance tests."""
        return Ranks.of(self.shown.sign * self.means)

    def find_warnings(self) -> Iterator[Message]:
        """Yield the warnings about selections and about missing test results."""
        for study, selections in self.selections.items():
            yield from selection_warnings(study, selections)
            missing = [
                m for m, s in selections.items() if math.isnan(s.setting.mean(self.shown, "test"))
            ]
            if study.split == "val" or not study.is_evaluated:
                yield study.name, "There is no test data, so there is no result in the table."
            elif missing:
                subject = "" if len(missing) == len(selections) else f", {listed(missing, 20)}"
                yield study.name + subject, f"There is no test result for {self.shown}."

    @property
    def caption(self) -> str:
        """The caption, which says how the numbers were obtained."""
        frame, unit = self.frame, ", in percent" if self.shown.unit else ""
        lower = " Lower is better." if self.shown.sign < 0 else ""
        sentences = [f"{self.shown.heading} on test data{unit}.{lower}"]
        if (bases := set(frame["basis"])) & {"validation", "out-of-fold"}:
            sentences.append(
                f"Each method's setting was selected by its mean validation {self.by.title}, "
                "computed out of fold if the method trains on validation data."
            )
        if "nearest to defaults" in bases:
            sentences.append(
                "† marks a setting that could not be selected on validation data, and is the "
                "nearest to the defaults."
            )
        if seeds := sorted(set(frame["seeds"][frame["sd"].notna()])):
            count = f"{seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else seeds[0]
            sentences.append(
                f"Values with ± are means and standard deviations over {count} seeds; the others "
                "come from one run or did not vary with the seed."
            )
        return " ".join(sentences)

    @property
    def conclusion(self) -> str:
        """The ranks and the outcome of the tests, in a few sentences."""
        sources = [
            study.first.metrics["data"].get("features", study.name)
            for study in self.studies
            if study.name in self.ranks.scores.index
        ]
        if self.ranks.is_tested and len(set(sources)) < len(sources):
            return (
                f"{self.ranks.describe()} Some of the data sets share their features, while the "
                "tests assume independent data sets, so the p-values are optimistic."
            )
        return self.ranks.describe()

    def cells(
        self, escape: Callable[[str], str] = str, bold: Callable[[str], str] = str
    ) -> list[list[str]]:
        """Format the table with a header, a row for each method and a column for each data set."""
        records = {(row["data"], row["method"]): row for row in self.frame.to_dict("records")}
        sign, decimals = self.shown.sign, self.shown.decimals
        best = (sign * (sign * self.means).max(axis=1)).map(lambda mean: f"{mean:.{decimals}f}")

        def cell(data: str, method: str) -> str:
            if (row := records.get((data, method))) is None:
                return escape(DASH)
            text = format_cell(row["mean"], row["sd"], decimals)
            text = escape(text + "†" * (row["basis"] == "nearest to defaults"))
            is_best = format_cell(row["mean"], decimals=decimals) == best[data]
            return bold(text) if is_best else text

        rows = [[*map(escape, ["method", *self.means.index, "average rank"])]]
        for method in self.means.columns:
            rank = format_cell(self.ranks.average.get(method), decimals=2)
            results = (cell(data, method) for data in self.means.index)
            rows.append([escape(method), *results, escape(rank)])
        return rows

    def markdown(self) -> str:
        """Format the results, the tests and the selected settings as Markdown."""
        results = self.cells(escape_markdown, lambda text: f"**{text}**")
        blocks = [
            f"<!-- {_NOTICE} -->\n",
            markdown_table(results, [False, *[True] * len(results[0][1:])]),
            escape_markdown(f"{self.caption} {self.conclusion}") + "\n",
        ]
        if (selected := self.build_selected_table()) is not None:
            blocks.append(selected.markdown())
        return "\n".join(blocks)

    def build_selected_table(self) -> Table | None:
        """Build the table of the selected settings, if any method had more than one."""
        swept = self.frame[self.frame["candidates"] > 1].rename(columns={"candidates": "out_of"})
        columns = ["data", "method", "selected", "out_of", "validation"]
        return Table("selected", "", "", swept[columns], self.by.decimals) if len(swept) else None

    def latex(self) -> str:
        """Format the results as LaTeX. Columns that do not fit the page continue below."""
        plain = self.cells()
        rows = self.cells(_escape, lambda text: rf"\textbf{{{text}}}")
        headings = [_wrap_heading(spell_for_pdflatex(name)) for name in plain[0]]
        rows[0] = [_stack_lines(lines) for lines in headings]
        plain[0] = [max(lines, key=len) for lines in headings]
        tabulars = [
            latex_tabular([[row[c] for c in block] for row in rows], [c > 0 for c in block])
            for block in split_columns(plain, _PAGE_WIDTH)
        ]
        per_page = max(1, _PAGE_HEIGHT // (len(rows) + 1 + max(map(len, headings))))
        caption = _escape(f"{self.caption} {self.conclusion}")
        first = f"\\caption{{{caption}}}\n\\label{{tab:{self.shown}}}\n"
        continued = f"\\caption{{{_escape(self.shown.heading)}, continued.}}\n"
        floats = [
            "\\begin{table}[tbp]\n"
            + (continued if start else first)
            + "\\medskip\\centering\\small\\setlength{\\tabcolsep}{4pt}\n"
            + "\n\\medskip\n".join(tabulars[start : start + per_page])
            + "\\end{table}\n"
            for start in range(0, len(tabulars), per_page)
        ]
        return _LATEX_START + "".join(floats) + _LATEX_END

    def save(self, folder: Path) -> None:
        """Write the table, the ranks, the tests and the critical-difference plot."""
        ranks = self.ranks.average.rename_axis("method").reset_index(name="average_rank")
        ranks["data_sets"] = len(self.ranks.scores)
        ranks["friedman_statistic"], ranks["friedman_p"] = self.ranks.friedman or (None, None)
        contents = {
            "table.csv": frame_to_csv(self.frame),
            "table.md": self.markdown(),
            "table.tex": self.latex(),
            "ranks.csv": frame_to_csv(ranks),
            "pairs.csv": frame_to_csv(self.ranks.pairs),
        }
        for name, text in contents.items():
            path, first_line = folder / name, text.partition("\n")[0]
            if path.exists() and not path.read_bytes().startswith(first_line.encode()):
                raise InputError(
                    f"{path} was not written by this command, and is left as it is. Choose "
                    "another --out."
                )
        for name, text in contents.items():
            write_text(folder / name, text)
        plot_ranks(self.ranks).save(folder)


def build_results_tables(studies: Sequence[Study], by: Metric | None = None) -> list[ResultsTable]:
    """Build a table for each metric by which several of the data sets select their settings."""
    by_metric = defaultdict(list)
    for study in studies:
        by_metric[choose_metric(study, by)].append(study)
    return [ResultsTable(each, m, m) for m, each in by_metric.items() if len(each) > 1]


def require_metric(studies: Sequence[Study], metric: Metric) -> None:
    """Refuse a metric that none of the evaluated data sets has."""
    evaluated = [study for study in studies if study.is_evaluated]
    if evaluated and not any(study.has(metric) for study in evaluated):
        raise InputError(
            f"No run has a value for {metric}. It may not apply to this data, or the runs may come "
            "from an earlier release. Choose another metric, or run them again."
        )


def _describe_selected(study: Study, selection: Selection) -> str:
    """Format a selected setting as the overrides that reproduce it."""
    if selection.setting.method == BASELINE:
        return ""
    return study.describe_setting(selection.setting) or "defaults"


def _escape(text: str) -> str:
    return escape_latex(spell_for_pdflatex(text))


def _wrap_heading(name: str) -> list[str]:
    """Break a data set's name into short lines, if possible after a space or a separator."""
    lines = [""]
    for word in re.findall(rf"[^ _+/-]{{1,{2 * _HEADING_WIDTH}}}[ _+/-]?|.", name):
        if lines[-1] and len(f"{lines[-1]}{word}".rstrip()) > _HEADING_WIDTH:
            lines.append("")
        lines[-1] += word
    return [line.strip() for line in lines]


def _stack_lines(lines: Sequence[str]) -> str:
    text = r"\\".join(map(_escape, lines))
    return rf"\shortstack[r]{{{text}}}" if len(lines) > 1 else text


def split_columns(rows: Sequence[Sequence[str]], width: int) -> list[list[int]]:
    """Divide a table's columns into blocks of at most `width` characters.

    Returns the column indices of each block. Every block starts with the first column.
    """
    widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
    blocks = [[0]]
    for column in range(1, len(widths)):
        if len(blocks[-1]) > 1 and sum(widths[c] for c in (*blocks[-1], column)) > width:
            blocks.append([0])
        blocks[-1].append(column)
    return blocks
