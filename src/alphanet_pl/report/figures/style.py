"""The style and layout that all figures share, and how they are saved."""

import atexit
import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib
import numpy as np
from fontTools import subset
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alphanet_pl.evaluation.intervals import mean_interval
from alphanet_pl.report.summary import replace_control_characters
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.writing import write_bytes

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ as well.
ORANGE, SKY, GREEN, BLUE = "#E69F00", "#56B4E9", "#009E73", "#0072B2"
VERMILION, PURPLE, INK, GREY = "#D55E00", "#CC79A7", "#222222", "#999999"
GROUP_STYLES: dict[str, dict[str, Any]] = {
    "few": {"color": VERMILION, "marker": "o"},
    "medium": {"color": SKY, "marker": "s"},
    "many": {"color": BLUE, "marker": "^"},
    "overall": {"color": INK, "marker": "D"},
}
BASELINE_STYLE: dict[str, Any] = {"color": INK, "linestyle": "--", "marker": "*"}
_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
_MARKERS = "osD^vP<X>phd"
_DPI = 130
_MAX_BINS = 5
# Sizes in inches.
PANEL_WIDTH, _LEGEND_ROW = 4.0, 0.21
_FONT, _SMALL_FONT = "DejaVu Sans", "DejaVu Sans for reports"
# Latin, Greek, punctuation, arrows and the minus sign.
_COMMON_CHARACTERS = [
    *range(0x20, 0x100),
    *range(0x391, 0x3CA),
    *range(0x2010, 0x2027),
    0x2192,
    0x2212,
]
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.family": [_SMALL_FONT, _FONT],
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.titley": 1.0,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.edgecolor": "#CCCCCC",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.bottom": False,
    "ytick.left": False,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.4,
    "legend.handlelength": 1.6,
    "legend.labelspacing": 0.35,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
    "savefig.bbox": "standard",
}


@dataclass(frozen=True)
class Image:
    """A saved figure: its PNG, its width in inches, and its grid of equally large panels."""

    png: bytes
    width: float
    rows: int
    columns: int


@dataclass(frozen=True)
class Plot:
    """A figure with its title and caption. It is only drawn when it is saved."""

    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]

    def save(self, folder: Path, *, pdf: bool = True) -> Image:
        """Draw the figure, and write it into a folder as PNG and optionally as PDF."""
        files = {kind: io.BytesIO() for kind in ("png", "pdf")[: 1 + pdf]}
        with use_style():
            figure = self.draw()
            for kind, content in files.items():
                figure.savefig(content, format=kind, dpi=_DPI)
                write_bytes(folder / f"{self.name}.{kind}", content.getvalue())
        grid = figure.axes[0].get_gridspec()
        assert grid is not None
        return Image(files["png"].getvalue(), figure.get_figwidth(), *grid.get_geometry())


@dataclass(frozen=True)
class MissingPlot:
    """A figure that cannot be drawn yet, with the reason and the command that would provide it."""

    title: str
    reason: str
    command: str


@cache
def _register_small_font() -> None:
    """Give Matplotlib a copy of the font that has only the common characters.

    Each PDF embeds a subset of its font, and cutting that from the whole font took longer than
    drawing the figure. Other characters fall back to the whole font.
    """
    options = subset.Options(layout_features=[], legacy_kern=True, glyph_names=True)
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    subsetter, folder = subset.Subsetter(options), TemporaryDirectory()
    atexit.register(folder.cleanup)
    path = str(Path(folder.name, "font.ttf"))
    with subset.load_font(str(font_manager.findfont(_FONT)), options) as font:
        subsetter.populate(unicodes=_COMMON_CHARACTERS)
        subsetter.subset(font)
        font.save(path)
    font_manager.fontManager.ttflist.append(
        font_manager.FontEntry(path, name=_SMALL_FONT, size="scalable")
    )


@contextmanager
def use_style() -> Iterator[None]:
    """Apply the report's Matplotlib style to the figures drawn inside this context."""
    _register_small_font()
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        yield


def make_panels(
    rows: int, columns: int, height: float, *, width: float = 10.0
) -> tuple[Figure, Any]:
    """Make a figure with automatic layout, and return it with its two-dimensional array of axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def make_figure(
    count: int = 1,
    *,
    width: float = PANEL_WIDTH,
    height: float = 3.0,
    left: float = 0.65,
    legend: Sequence[str] = (),
) -> tuple[Figure, list[Axes]]:
    """Make a figure of `count` equally large panels, and return it with their axes.

    Sizes are those of one panel, in inches. Each panel has its own axis labels, so that the page
    can stack the panels on a narrow screen. The margins are fixed, because automatic layout would
    double the time to draw. Room is left below the panels for the entries of `legend`.
    """
    rows, columns = (2, 2) if count == 4 else (1, count)
    legend_height = _LEGEND_ROW * math.ceil(len(legend) / _legend_columns(legend, width))
    height += legend_height
    right, bottom, top = 0.15, 0.55 + legend_height, 0.32
    figure = Figure(figsize=(columns * width, rows * height), dpi=_DPI)
    grid = figure.add_gridspec(
        rows,
        columns,
        left=left / (columns * width),
        right=1 - right / (columns * width),
        bottom=bottom / (rows * height),
        top=1 - top / (rows * height),
        wspace=(left + right) / (width - left - right),
        hspace=(bottom + top) / (height - bottom - top),
    )
    panels = [figure.add_subplot(grid[index]) for index in range(count)]
    for axes in panels:
        axes.locator_params(nbins=6)
    return figure, panels


def add_legend(figure: Figure, handles: Sequence[Any] = ()) -> None:
    """Add a legend below the first panel. By default it lists the labelled lines of all panels."""
    entries = {handle.get_label(): handle for handle in handles} or {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    grid = figure.axes[0].get_gridspec()
    assert grid is not None
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="lower center",
        bbox_to_anchor=(0.5 / grid.ncols, 1 - 1 / grid.nrows),
        borderaxespad=0,
        ncols=_legend_columns(list(entries), figure.get_figwidth() / grid.ncols),
    )


def _legend_columns(labels: Sequence[str], width: float) -> int:
    """Estimate how many columns of these labels fit into a width in inches."""
    entries = [0.38 + 0.068 * len(label) for label in labels] or [width]
    return len(entries) if sum(entries) <= width else max(1, int(width / max(entries)))


def line_style(index: int) -> dict[str, Any]:
    """Return the colour, dashes and marker for one of several lines."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": "-" if index < len(_COLOURS) else ":",
        "marker": _MARKERS[(index + index // len(_MARKERS)) % len(_MARKERS)],
    }


def draw_mean(axes: Axes, x: Any, values: Array, **style: Any) -> None:
    """Draw the mean of seeds × points as a line, with its 95% interval as a band."""
    axes.plot(x, values.mean(axis=0), **style)
    if len(values) > 1:
        axes.fill_between(x, *mean_interval(values), color=style["color"], alpha=0.18, linewidth=0)


def bin_by_size(counts: Array) -> dict[str, Array]:
    """Divide classes into bins of about equal number by their sizes. Return masks by size range."""
    edges = np.quantile(counts, np.arange(1, _MAX_BINS) / _MAX_BINS, method="lower")
    bins = np.searchsorted(np.unique(edges), counts)
    masks = [bins == index for index in np.unique(bins)]
    return {"–".join(map(str, np.unique([counts[m].min(), counts[m].max()]))): m for m in masks}


def shorten(text: str, length: int) -> str:
    """Cut a user's text to fit on one line of a figure."""
    text = replace_control_characters(text)
    return text if len(text) <= length else f"{text[: length - 1]}…"
