"""Tables, and their formatting as Markdown, CSV and LaTeX with users' text escaped."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from alphanet_pl.report.summary import replace_control_characters
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.writing import csv_text, write_text

DASH = "–"
_HEADINGS = {
    "rho": "ρ", "measure": "metric", "top1": "top-1", "f1_macro": "macro-F1",
    "f1_micro": "micro-F1", "precision_macro": "macro precision", "recall_macro": "macro recall",
    "mean_average_precision": "mAP", "ece": "ECE", "nll": "NLL",
}  # fmt: skip
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "±": r"$\pm$", "ρ": r"$\rho$", "α": r"$\alpha$", "×": r"$\times$", DASH: "--",
    "→": r"$\to$", "χ": r"$\chi$", "²": "$^2$", "†": r"$\dagger$",
    **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip
# The accents that pdfLaTeX can set in its default font encoding.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"


@dataclass(frozen=True, eq=False)
class Table:
    """A table with a title and a caption. `name` is the stem of its file names.

    A column X_sd holds the standard deviation of column X. The two are shown in one cell, except
    in CSV. `headings`, if given, are shown in place of the columns' names.
    """

    name: str
    title: str
    caption: str
    frame: pd.DataFrame
    decimals: int = 1
    headings: Sequence[str] = ()

    @cached_property
    def columns(self) -> list[str]:
        """The columns that are shown. Only CSV keeps blank ones, for programs that expect them."""
        return [
            str(name)
            for name, values in self.frame.items()
            if not str(name).endswith("_sd") and set(values) != {""}
        ]

    @property
    def header(self) -> list[str]:
        """The headings of the shown columns."""
        return [*self.headings] or [_HEADINGS.get(c, c.replace("_", " ")) for c in self.columns]

    @cached_property
    def is_numeric(self) -> list[bool]:
        """Whether each shown column holds numbers, and is therefore aligned to the right."""
        return [pd.api.types.is_numeric_dtype(self.frame[column]) for column in self.columns]

    def cells(self) -> list[list[str]]:
        """Format each row's cells as text."""
        return self._cells

    @cached_property
    def _cells(self) -> list[list[str]]:
        return [
            [format_cell(row[c], row.get(f"{c}_sd", math.nan), self.decimals) for c in self.columns]
            for row in self.frame.to_dict("records")
        ]

    def markdown(self) -> str:
        """Format the table as Markdown."""
        rows = [[escape_markdown(cell) for cell in row] for row in (self.header, *self.cells())]
        return markdown_table(rows, self.is_numeric)

    def latex(self) -> str:
        """Format the table as a LaTeX tabular for booktabs, in UTF-8."""
        rows = [[escape_latex(cell) for cell in row] for row in (self.header, *self.cells())]
        return latex_tabular(rows, self.is_numeric)

    def save(self, folder: Path) -> None:
        """Write the table into a folder as CSV, Markdown and LaTeX."""
        caption = escape_markdown(self.caption)
        write_text(folder / f"{self.name}.csv", frame_to_csv(self.frame.round(4), self.headings))
        write_text(folder / f"{self.name}.md", f"{self.markdown()}\n{caption}\n")
        write_text(folder / f"{self.name}.tex", self.latex())


def mean_and_sd(name: str, values: Array) -> dict[str, float]:
    """Return the columns `name` and `name_sd` for the values of several seeds."""
    return {name: float(values.mean()), f"{name}_sd": spread(values)}


def spread(values: Array) -> float:
    """Return the standard deviation over seeds, or NaN if the seed made no difference."""
    return float(values.std(ddof=1)) if values.max() > values.min() else math.nan


def format_cell(value: object, sd: float = math.nan, decimals: int = 1, sign: str = "") -> str:
    """Format a value, with its standard deviation unless that is missing or rounds to zero."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return DASH
    if not isinstance(value, float):
        return replace_control_characters(str(value))
    sd_decimals = max(2, decimals)
    has_sd = round(sd, sd_decimals) > 0
    return f"{value:{sign}.{decimals}f}" + (f" ± {sd:.{sd_decimals}f}" if has_sd else "")


def frame_to_csv(frame: pd.DataFrame, headings: Sequence[str] = ()) -> str:
    """Format a data frame as CSV."""
    content = frame.to_dict("split")
    return csv_text([headings or content["columns"], *content["data"]])


def markdown_table(rows: Sequence[Sequence[str]], is_numeric: Sequence[bool]) -> str:
    """Lay out cells that are already escaped as a Markdown table. The first row is the header."""
    rule = ["---:" if numeric else "---" for numeric in is_numeric]
    return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], rule, *rows[1:]))


def latex_tabular(rows: Sequence[Sequence[str]], is_numeric: Sequence[bool]) -> str:
    """Lay out cells that are already escaped as a tabular. The first row is the header."""
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    alignment = "".join("r" if numeric else "l" for numeric in is_numeric)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def escape_markdown(text: str) -> str:
    """Escape text so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", replace_control_characters(text))


def escape_latex(text: str) -> str:
    """Escape LaTeX's special characters."""
    return "".join(_LATEX.get(character, character) for character in text)


def spell_for_pdflatex(text: str) -> str:
    """Replace each character that pdfLaTeX has no font for with its code point."""

    def can_set(character: str) -> bool:
        letter, *accents = list(unicodedata.normalize("NFD", character))
        is_latin = letter.isascii() and ord(character) < 0x180 and set(accents) <= set(_ACCENTS)
        return is_latin or character in _LATEX or character in "ßæÆøØłŁ"

    text = unicodedata.normalize("NFC", replace_control_characters(text))
    return "".join(c if can_set(c) else f"[U+{ord(c):04X}]" for c in text)
