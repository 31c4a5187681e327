"""A table, and its text as Markdown, CSV and LaTeX. Users' text stays text in each."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from alphanet_pl.report.summary import replace_control_characters
from alphanet_pl.system.writing import csv_text, write_text

DASH = "–"
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "±": r"$\pm$", "ρ": r"$\rho$", "α": r"$\alpha$", "×": r"$\times$", DASH: "--",
    "→": r"$\to$",
    **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Table:
    """A table of the report, with the stem of its files' names, a title and a caption.

    A column X_sd holds the standard deviation of column X, and is shown with it except in CSV.
    """

    name: str
    title: str
    caption: str
    frame: pd.DataFrame

    @property
    def columns(self) -> list[str]:
        """The columns that are shown. CSV keeps blank ones too, for programs that expect them."""
        return [
            str(name)
            for name, values in self.frame.items()
            if not str(name).endswith("_sd") and set(values) != {""}
        ]

    @property
    def header(self) -> list[str]:
        """The shown columns' headings."""
        return ["ρ" if column == "rho" else column.replace("_", " ") for column in self.columns]

    @property
    def is_numeric(self) -> list[bool]:
        """Whether each shown column holds numbers, and so is aligned to the right."""
        return [pd.api.types.is_numeric_dtype(self.frame[column]) for column in self.columns]

    def cells(self) -> list[list[str]]:
        """Format each row's cells as text."""
        records = self.frame.to_dict("records")
        return [[_cell(row[c], row.get(f"{c}_sd")) for c in self.columns] for row in records]

    def markdown(self) -> str:
        """Format the table as Markdown."""
        rule = ["---:" if numeric else "---" for numeric in self.is_numeric]
        rows = [[_markdown(cell) for cell in row] for row in (self.header, *self.cells())]
        return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], rule, *rows[1:]))

    def latex(self) -> str:
        """Format the table as a LaTeX tabular for booktabs, in UTF-8."""
        head, *body = (
            " & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.cells())
        )
        alignment = "".join("r" if numeric else "l" for numeric in self.is_numeric)
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", head, r"\midrule", *body]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

    def save(self, folder: Path) -> None:
        """Write the table into a folder as CSV, Markdown and LaTeX."""
        rows = self.frame.round(4).to_dict("split")
        write_text(folder / f"{self.name}.csv", csv_text([rows["columns"], *rows["data"]]))
        write_text(folder / f"{self.name}.md", f"{self.markdown()}\n{_markdown(self.caption)}\n")
        write_text(folder / f"{self.name}.tex", self.latex())


def _cell(value: object, deviation: float | None) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return DASH
    if not isinstance(value, float):
        return replace_control_characters(str(value))
    has_deviation = deviation is not None and not math.isnan(deviation)
    return f"{value:.1f} ± {deviation:.2f}" if has_deviation else f"{value:.1f}"


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
