"""What a chart is drawn on: panels, axes and labels that suit the width at hand."""

import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from service.schemas.base import Period

INK, MUTED, FAINT, RULE, WASH = "#1b2430", "#5a6573", "#aab2bd", "#e4e8ed", "#eef1f5"
# Blue and orange stay apart for colour-blind readers, and from ink on grey paper.
BLUE, PALE_BLUE, ORANGE = "#1f6cb0", "#d5e5f4", "#c9561b"

# In inches. A narrow chart fills a phone, or half of a page.
WIDE, NARROW = 7.8, 3.7
LETTERS_AN_INCH = 13.5
# A vector chart with more marks than this is slow to send and to show.
MAX_MARKS = 1000


@dataclass(frozen=True)
class Canvas:
    figure: Figure

    @property
    def narrow(self) -> bool:
        return self.figure.get_figwidth() < WIDE

    @property
    def letters(self) -> float:
        """How many fit across it."""
        return self.figure.get_figwidth() * LETTERS_AN_INCH

    def axes(self, height: float) -> Axes:
        self.figure.set_figheight(height)
        return self.figure.add_subplot()

    def panels(self, count: int, columns: int, height: float, same_y: bool = False) -> list[Axes]:
        """A grid, or one column if the canvas is narrow. `height` is each row's."""
        columns = 1 if self.narrow else min(columns, count)
        rows = math.ceil(count / columns)
        self.figure.set_figheight(rows * height + 0.4)
        grid = self.figure.subplots(rows, columns, sharey=same_y, squeeze=False)
        panels: list[Axes] = list(grid.flat)
        for spare in panels[count:]:
            spare.remove()
        return panels[:count]

    def stack(self, heights: Sequence[float]) -> list[Axes]:
        """One above another, along one x axis."""
        self.figure.set_figheight(sum(heights) + 0.4)
        return list(self.figure.subplots(len(heights), sharex=True, height_ratios=heights))

    def legend(self, axes: Axes, narrow_columns: int = 2) -> None:
        """Below the chart, where it hides no data."""
        handles, labels = axes.get_legend_handles_labels()
        columns = narrow_columns if self.narrow else 6
        self.figure.legend(handles, labels, loc="outside lower center", ncols=columns)

    def fit(self, text: str, share: float = 1.0) -> str:
        """Users' text, cut to a share of the canvas's width."""
        return shortened(text, max(int(share * self.letters), 1))

    def time_axis(self, axes: Axes, periods: Sequence[Period]) -> None:
        """Label an x axis whose coordinates are the positions of these periods."""
        ticks = 4 if axes.get_position().width * self.figure.get_figwidth() < NARROW else 8
        if periods and isinstance(periods[0], str):
            dates = AutoDateLocator(minticks=2, maxticks=ticks + 1)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(dates)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(dates))  # type: ignore[no-untyped-call]
            return
        if periods and len(str(periods[-1])) > len("2012.25"):
            ticks //= 3
        whole = all(isinstance(period, int) for period in periods)
        axes.xaxis.set_major_locator(
            MaxNLocator(ticks + 1, integer=whole, steps=[1, 2, 5, 10], min_n_ticks=1)
        )
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:z.15g}"))


@dataclass(frozen=True)
class Chart:
    name: str
    """Its name in the URL."""
    title: str
    caption: str
    """How to read it."""
    draw: Callable[[Canvas], None]
    compact: bool = False
    """Whether it reads well on half of a page."""
    in_report: bool = True
    """False if it would add nothing there. It can still be fetched by its name."""


def amount_axis(axis: Axis, label: str = "", ticks: int = 6) -> None:
    """Ticks such as 0.25, 12,000 and 1.5M, with no offset to overlook."""

    def tick(value: float, _: int) -> str:
        low, high = axis.get_view_interval()
        if abs(value) < 1e-9 * abs(high - low):
            return "0"
        for size, suffix in (1e15, ""), (1e9, "bn"), (1e6, "M"):
            if max(abs(low), abs(high)) >= size:
                return f"{value / size:,.10g}{suffix}" if suffix else f"{value:.6g}"
        return f"{value:,.10g}"

    axis.set_major_locator(
        MaxNLocator(4 if isinstance(axis, XAxis) else ticks, steps=[1, 2, 2.5, 5, 10])
    )
    axis.set_major_formatter(FuncFormatter(tick))
    axis.set_label_text(shortened(label, 36))


def percent_axis(axis: Axis, label: str) -> None:
    axis.set_label_text(label)
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:zg}%"))


def shortened(text: str, letters: int) -> str:
    """At most the width of so many Latin letters. The end stays: it often tells names apart."""
    # XML cannot hold control characters.
    text = "".join(" " if _unwritable(letter) else letter for letter in text)
    widths = [_width(letter) for letter in text]
    if sum(widths) <= letters:
        return text
    head = sum(total <= 0.7 * letters - 1 for total in accumulate(widths))
    tail = sum(total <= 0.3 * letters for total in accumulate(reversed(widths)))
    return f"{text[:head].rstrip()}…{text[len(text) - tail :].lstrip()}"


def _unwritable(letter: str) -> bool:
    return unicodedata.category(letter) in ("Cc", "Cs") or letter in "\ufffe\uffff"


def _width(letter: str) -> float:
    if unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw":
        return 1.8
    return 1.3 if letter.isupper() else 1.0 if letter.isascii() else 1.15
