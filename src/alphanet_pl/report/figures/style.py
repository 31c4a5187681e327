"""The look that all figures share, and their files."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from alphanet_pl.system.writing import write_bytes

# Okabe and Ito's colours, which stay distinct under colour blindness. Markers repeat the cue.
ORANGE, SKY, GREEN, BLUE, VERMILION, PURPLE = (
    "#E69F00",
    "#56B4E9",
    "#009E73",
    "#0072B2",
    "#D55E00",
    "#CC79A7",
)
INK, GREY = "#222222", "#999999"
SPLIT_LOOK: dict[str, dict[str, Any]] = {
    "few": {"color": VERMILION, "marker": "o"},
    "medium": {"color": SKY, "marker": "s"},
    "many": {"color": BLUE, "marker": "^"},
    "overall": {"color": INK, "marker": "D"},
}
WIDTH = 10.0
_SETTINGS = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.family": "DejaVu Sans",
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.edgecolor": "#CCCCCC",
    "xtick.bottom": False,
    "ytick.left": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Plot:
    """A figure of the report, which is drawn only when it is saved."""

    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]

    def save(self, folder: Path) -> bytes:
        """Write the PNG and the PDF, and return the PNG."""
        files = {"png": io.BytesIO(), "pdf": io.BytesIO()}
        with use_style():
            figure = self.draw()
            for kind, content in files.items():
                figure.savefig(content, format=kind, dpi=130)
                write_bytes(folder / f"{self.name}.{kind}", content.getvalue())
                figure.set_layout_engine("none")
        return files["png"].getvalue()


@dataclass(frozen=True)
class MissingPlot:
    """A figure whose runs or input are absent, and the command that would make it."""

    title: str
    reason: str
    command: str


@contextmanager
def use_style() -> Iterator[None]:
    """Apply the report's Matplotlib style to the figures drawn inside this context."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        yield


def make_panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    """Make a figure of the page's width, and its two-dimensional array of axes."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def add_legend(figure: Figure) -> None:
    """Add one legend for all panels, above them, where it can cover nothing."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=len(entries))
