"""What all figures share: one look, colours for colour-blind readers, and saving."""

import contextlib
import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from srrw.model.graphs.graph import Floats
from srrw.results.csv_files import csv_text

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILLION, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
COLOURS = (BLUE, VERMILLION, GREEN, PURPLE, ORANGE, SKY, "#000000")
MARKERS = "os^Dv<>"
GREY = "#666666"

Direction = Literal["x", "y"]
Numbers = TypeVar("Numbers", float, Floats)

NARROW, WIDE = 4.8, 9.6

_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "pdf.fonttype": 42,
    "savefig.dpi": 160,
    "svg.hashsalt": "srrw",
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # A name in a script that the font lacks.
        yield


class Chart(Figure):
    """A figure with the data that it shows. `savefig` also writes those, to a `.csv`."""

    rows: Sequence[Sequence[object]] = ()
    """The first has the names of the columns."""

    def savefig(self, fname: Any, **options: Any) -> None:
        if isinstance(fname, str | Path) and Path(fname).suffix.lower() == ".csv":
            Path(fname).write_bytes(render(self, "csv"))
            return
        with styled():
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """Return a PNG for Jupyter, which knows only pyplot's figures by itself."""
        self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        return buffer.getvalue()


class Unit(NamedTuple):
    """The power of ten in which an axis counts. matplotlib fails near the ends of the floats."""

    power: int

    @classmethod
    def fitting(cls, numbers: Iterable[float]) -> Self:
        """Return the unit for these numbers, which is 1 unless the largest is huge or tiny."""
        top = max((abs(one) for one in numbers if math.isfinite(one)), default=0) or 1
        return cls(0 if 1e-100 < top < 1e100 else math.floor(math.log10(top)))

    def count(self, numbers: Numbers) -> Numbers:
        half = self.power // 2  # The whole power need not be a float.
        return numbers / 10.0**half / 10.0 ** (self.power - half)

    def label(self, text: str) -> str:
        return f"{text} (× 1e{self.power})" if self.power else text


def plain(text: str, most: int = 30) -> str:
    """Make a user's text fit for a figure: short, printable, and never taken for mathematics."""
    shown = "".join(character if character.isprintable() else "?" for character in text)
    return (shown if len(shown) <= most else "…" + shown[1 - most :]).replace("$", r"\$")


def legend_entry(text: str) -> str:
    """Wrap a user's text into up to four lines for a legend.

    One that starts with `_` gets a space first, or matplotlib would leave it out.
    """
    return textwrap.fill(" " * text.startswith("_") + plain(text, 90), 26)


def new_figure(
    x_label: str, y_label: str, width: float = NARROW, height: float = 3.5
) -> tuple[Chart, Axes]:
    with styled():
        figure = Chart((width, height), layout="constrained")
        return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def shade_corridor(
    axes: Axes, corridor: tuple[int, int] | None, along: Direction, pad: float = 0
) -> None:
    if corridor:
        span = axes.axvspan if along == "x" else axes.axhspan
        span(
            corridor[0] - pad,
            corridor[1] + pad,
            color="#E4E4E4",
            zorder=0,
            label=f"corridor {list(corridor)}",
        )


def whole_numbers(axes: Axes, along: Direction, most: int = 6) -> None:
    axis = axes.xaxis if along == "x" else axes.yaxis
    axis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def add_legend(figure: Figure, columns: int | None = None) -> None:
    """Add the legend below the axes, where it can hide no data, in as many columns as fit."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    most = min(columns or (2 if figure.get_figwidth() < 6 else 6), len(handles))
    with styled():
        for count in range(most, 0, -1):
            legend = figure.legend(handles, labels, loc="outside lower center", ncols=count)
            box = legend.get_window_extent()
            if box.width <= 0.98 * figure.bbox.width or count == 1:
                figure.set_figheight(figure.get_figheight() + max(0, box.height / figure.dpi - 0.7))
                return
            legend.remove()


def render(figure: Chart, format_: str) -> bytes:
    if format_ == "csv":
        return csv_text(figure.rows).encode()
    buffer = io.BytesIO()
    dateless = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format_)
    figure.savefig(buffer, format=format_, metadata=dateless)
    return buffer.getvalue()


def save(figure: Chart, stem: Path, formats: Iterable[str]) -> None:
    for format_ in formats:
        stem.with_name(f"{stem.name}.{format_}").write_bytes(render(figure, format_))
