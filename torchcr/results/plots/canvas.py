"""The one style. Margins are fixed, since measuring text to find them would draw each figure twice."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

# Okabe and Ito's palette, which colour-blind readers can tell apart. Wine stands in for its black, kept for the data.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999999")
BLUE, RED = COLOURS[:2]
INK, GREY, FAINT = "#222222", "#8a8a8a", "#e6e6e6"
_DARKEST = 4.0  # standard deviations
_SHADES = LinearSegmentedColormap.from_list(
    "scores", [(0, BLUE), (0.3, "#dce9f2"), (0.5, "#f6f6f6"), (0.7, "#f8e6d8"), (1, RED)]
)

_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _LEGEND_ROW = 5.2, 0.78, 0.28, 0.4, 0.56, 0.2  # inches
_BETWEEN_ROWS, _BETWEEN_COLUMNS = 0.6, 0.3
_TEXT, _SMALL = 10, 9
_LEGEND_LETTERS = 66
_LEGEND_STYLE: dict[str, Any] = {
    "loc": "upper left",
    "frameon": False,
    "fontsize": _SMALL,
    "labelcolor": INK,
    "borderaxespad": 0,
    "handlelength": 1.4,
    "handletextpad": 0.5,
    "columnspacing": 1.2,
    "labelspacing": 0.4,
}


class Picture(Figure):
    """A figure that pyplot does not keep, so it needs no screen and is never left open."""

    title = ""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the font lacks some alphabets
            FigureCanvasAgg(self).print_png(buffer, pil_kwargs={"compress_level": 3})
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open it in a window."""
        from matplotlib import pyplot

        canvas = pyplot.figure(figsize=tuple(self.get_size_inches()), dpi=self.dpi).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        pyplot.show()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.png(), {"width": int(110 * _WIDTH)}


def panels(
    title: str, rows: int = 1, columns: int = 1, height: float | Sequence[float] = 2.3, left: float = _LEFT
) -> tuple[Picture, list[Axes]]:
    """`height` is each row's, in inches: one for all, or one for each."""
    heights = np.broadcast_to(height, rows)
    total = _TOP + heights.sum() + (rows - 1) * _BETWEEN_ROWS + _BOTTOM
    figure = Picture((_WIDTH, total), dpi=170, facecolor="white")
    figure.set_layout_engine("none")
    figure.title = title
    figure.text(0.12 / _WIDTH, 1 - 0.1 / total, plain(title, 56), va="top", size=11, weight="bold", color=INK)
    width = (_WIDTH - left - _RIGHT - (columns - 1) * _BETWEEN_COLUMNS) / columns
    for row, column in np.ndindex(rows, columns):
        x, y = left + column * (width + _BETWEEN_COLUMNS), _BOTTOM + (heights[row + 1 :] + _BETWEEN_ROWS).sum()
        tall = heights[row]
        axes = figure.add_axes((x / _WIDTH, y / total, width / _WIDTH, tall / total), facecolor="white")
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(labelsize=_SMALL, color=GREY, labelcolor=INK, length=3)
        for axis, ticks in ((axes.xaxis, 6 // columns), (axes.yaxis, 5 if tall > 1.2 else 3)):
            axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(_Numbers(useOffset=False))
        axes.xaxis.set_label_coords(0.5, -0.28 / tall)
        axes.yaxis.set_label_coords(-(left - 0.22) / width, 0.5)
        axes.set_title("", y=1)
    return figure, figure.axes


def label(axes: Axes, x: str = "", y: str = "", x_letters: int = 50) -> None:
    axes.set_xlabel(plain(x, x_letters), size=_TEXT, color=INK)
    axes.set_ylabel(plain(y, 32), size=_TEXT, color=INK)


def legend(figure: Picture, entries: Sequence[tuple[Any, str]], marker_scale: float = 1) -> None:
    """In rows under the title, which the figure grows to hold, so that it never covers data."""
    names = [plain(name, _LEGEND_LETTERS - 6) for _, name in entries]
    fits_one_row = sum(len(name) + 6 for name in names) <= _LEGEND_LETTERS
    columns = len(names) if fits_one_row else max(1, _LEGEND_LETTERS // (max(map(len, names)) + 6))
    before = figure.get_figheight()
    after = before + _LEGEND_ROW * -(-len(names) // columns)
    figure.set_figheight(after)
    figure.texts[0].set_y(1 - 0.1 / after)
    for axes in figure.axes:
        x, y, width, height = axes.get_position().bounds
        axes.set_position((x, y * before / after, width, height * before / after))
    corner = (0.08 / _WIDTH, 1 - 0.29 / after)
    marks = [mark for mark, _ in entries]
    figure.legend(marks, names, bbox_to_anchor=corner, ncols=columns, markerscale=marker_scale, **_LEGEND_STYLE)


def whole_ticks(axes: Axes, axis: str = "x") -> None:
    getattr(axes, f"{axis}axis").set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def named_ticks(axes: Axes, names: Sequence[str]) -> None:
    """As many of the names of 0, 1, ... as there is room for."""
    stride = -(-len(names) * (min(14, max(map(len, names))) + 2) // 56)
    room = max(14, 56 // len(names) - 2)
    axes.set_xticks(range(0, len(names), stride), [plain(name, room) for name in names[::stride]])
    axes.set_xlim(-0.5, len(names) - 0.5)


def without_y(axes: Axes) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def from_zero(axes: Axes) -> None:
    axes.set_ylim(0, axes.get_ylim()[1])


def as_probability(axes: Axes) -> None:
    """From zero, unless that would flatten values that are all near one, as daily survival is."""
    low, high = axes.get_ylim()
    bottom = max(0.0, 2 * low - 1) if low > 0.6 else 0.0
    axes.set_ylim(bottom, min(high, 1 + 0.02 * (1 - bottom)))


def plain(text: str, letters: int) -> str:
    """The user's text, cut to length and never read as mathematics."""
    text = " ".join(text.split())
    return (text if len(text) <= letters else text[: letters - 1] + "…").replace("$", r"\$")


def quantiles(draws: np.ndarray) -> np.ndarray:
    """The 2.5%, 50% and 97.5% points over the first axis."""
    return np.quantile(draws, [0.025, 0.5, 0.975], axis=0)


def band(axes: Axes, x: np.ndarray, points: np.ndarray, colour: Any = BLUE) -> Any:
    """A line in its interval. `points` is (low, middle, high); the result is the mark for a legend."""
    area = axes.fill_between(x, points[0], points[2], color=colour, alpha=0.2, linewidth=0)
    return area, axes.plot(x, points[1], color=colour, linewidth=1.6)[0]


def bars(axes: Axes, x: np.ndarray, points: np.ndarray, colour: Any = BLUE) -> Any:
    """Dots on their intervals, as `band`."""
    few = len(x) < 30
    axes.set_xmargin(max(0.04, 0.5 / len(x)))
    axes.vlines(x, points[0], points[2], color=colour, alpha=0.45, linewidth=2.5 if few else 1.5)
    return axes.plot(x, points[1], "o", color=colour, markersize=4.5 if few else 2.5)[0]


def dots(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str = INK, few: bool | None = None) -> Any:
    """What was observed."""
    size = 3.6 if (len(x) < 30 if few is None else few) else 2.2
    return axes.plot(x, y, "D", color=colour, markersize=size, clip_on=False, zorder=3)[0]


def scores(axes: Axes, table: np.ndarray) -> None:
    """Standard scores as cells, (row, column) from the top left. What chance explains stays pale."""
    axes.pcolorfast(table, cmap=_SHADES, vmin=-_DARKEST, vmax=_DARKEST)
    axes.set(xlim=(0, table.shape[1]), ylim=(len(table), 0))


def histogram(axes: Axes, draws: np.ndarray, colour: str = BLUE, span: Sequence[float] | None = None) -> Any:
    """A density over `span`, by default all but the far tails. Whole numbers get bins of whole numbers."""
    draws = draws[np.isfinite(draws)]
    low, high = np.quantile(draws, [0.001, 0.995]) if span is None else span
    bins = int(np.clip(np.sqrt(len(draws)), 10, 34))
    if (draws % 1 == 0).all():
        step = max(1, np.ceil((high - low) / bins))
        edges = np.arange(np.floor(low) - 0.5, high + step + 0.5, step)
    else:
        edges = np.histogram_bin_edges([], bins, (low, high))
    density = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
    return axes.stairs(density, edges, fill=True, color=colour, alpha=0.5)


class _Numbers(ScalarFormatter):
    """Large numbers in full or with k and M, and no common factor tucked into a corner."""

    _largest = 0.0

    def set_locs(self, locs: Any) -> None:
        self._largest = np.abs(locs).max(initial=0.0)

    def __call__(self, x: float, pos: int | None = None) -> str:
        for size, mark in ((1e9, "G"), (1e6, "M"), (1e5, "k")):
            if abs(x) >= size:
                return f"{x / (1e3 if mark == 'k' else size):g}{mark}"
        is_large = abs(x) >= 1e3 and max(abs(x), self._largest) >= 1e4  # years take no comma
        return self.fix_minus(f"{x:,.10g}" if is_large else f"{round(x, 12) + 0.0:g}")

    def get_offset(self) -> str:
        return ""
