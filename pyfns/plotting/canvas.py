"""Figures, labels and colour bars: what every picture shares."""

from __future__ import annotations

import io
import sys
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from pyfns.core.surface import Sphere
from pyfns.errors import InputError, arg
from pyfns.inputs.observations import Observations

INK = "#22252a"
_NOTE_WIDTH = 66
_SYMBOLS = {"metre": "m", "kilometre": "km", "degree": "degrees"}
_GAPS = {"hspace": 0.05, "wspace": 0.05}
# Labels hold users' names, which must not be read as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show this even where pyplot was never loaded."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def new_figure(
    size: tuple[float, float], layout: Literal["compressed", "constrained"] = "compressed"
) -> Figure:
    """It belongs to pyplot only if the user has imported that."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    return (pyplot.figure if pyplot else _Figure)(figsize=size, layout=layout)


def panels(ax: Any, shape: tuple[int, int], size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """The user's axes, or those of a new figure."""
    count = shape[0] * shape[1]
    if ax is None:
        figure = new_figure(size)
        return figure, list(figure.subplots(*shape, squeeze=False, gridspec_kw=_GAPS).flat)
    axes = list(np.ravel(np.array(ax, object)))
    if len(axes) != count or not all(isinstance(one, Axes) for one in axes):
        raise InputError(
            arg("ax")
            + f" must be {'one' if count == 1 else count} matplotlib Axes for this plot, such as those of "
            f"`pyplot.subplots{shape}`.",
            "Leave it out for a new figure.",
        )
    return axes[0].figure.figure, axes


def set_title(ax: Axes, title: str, note: str = "") -> None:
    """A heading, and under it a smaller note."""
    if len(note) > _NOTE_WIDTH and (cut := note.rfind("; ", 0, _NOTE_WIDTH)) > 0:
        note = f"{note[: cut + 1]}\n{note[cut + 2 :]}"
    pad = 6 + 11 * len(note.splitlines())
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", color=INK, pad=pad, **PLAIN)
    if note:
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(note, (0, 1), (0, 5), fontsize=8.5, color="0.35", gid="note", **place, **PLAIN)


def take_title(ax: Axes) -> tuple[str, str]:
    """The heading and the note of `set_title`, which are removed."""
    title, notes = ax.get_title("left"), [text for text in ax.texts if text.get_gid() == "note"]
    ax.set_title("", loc="left")
    for note in notes:
        note.remove()
    return title, "".join(note.get_text() for note in notes)


def set_labels(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, fontsize=9, **PLAIN)
    ax.set_ylabel(y, fontsize=9, **PLAIN)
    ax.tick_params(labelsize=8, length=3, color="0.6")
    for spine in ax.spines.values():
        spine.set_color("0.6")


def units_of(rows: Observations, units: str | None) -> str:
    """The end of a length's label, such as " (km)": the user's `units`, or else those of the sphere or the CRS."""
    if units is None and rows.radius is not None:
        units = "km" * Sphere(rows.radius).in_km
    if units is None and rows.crs is not None and rows.crs.axis_info:
        units = _SYMBOLS.get(rows.crs.axis_info[0].unit_name, rows.crs.axis_info[0].unit_name)
    return f" ({units})" if units else ""


def is_constant(values: np.ndarray) -> bool:
    return bool(np.nanmax(values) - np.nanmin(values) <= 1e-9 * np.nanmax(np.abs(values)))


def norm_for(values: np.ndarray, positive: bool = False) -> Normalize:
    """A scale over the values, which is logarithmic for positive ones that span a factor of more than 4.

    A tail of 1% is left off where it would take up much of the scale.
    """
    if is_constant(values):
        value = np.nanmin(values)
        return Normalize(value - 0.1 * (abs(value) or 1), value + 0.1 * (abs(value) or 1))
    ends = np.nanquantile(values, [0, 0.01, 0.99, 1])
    logarithmic = positive and 0 < 4 * ends[0] < ends[3]
    lower, body, upper = np.diff(np.log(ends) if logarithmic else ends)
    low, high = ends[1 if lower > body / 8 > 0 else 0], ends[2 if upper > body / 8 > 0 else 3]
    return (LogNorm if logarithmic else Normalize)(low, high)


class Painted(NamedTuple):
    """Colours that await their bar. `positive` is that of `norm_for`, or None where the scale is already set."""

    shown: ScalarMappable
    label: str
    values: np.ndarray
    positive: bool | None


def shared_bar(axes: list[Axes], painted: list[Painted]) -> None:
    """Put the panels on one colour scale, with one bar."""
    values, (shown, label, _, positive) = np.concatenate([each.values for each in painted]), painted[0]
    norm = shown.norm if positive is None else norm_for(values, positive)
    for each in painted:
        each.shown.set_norm(norm)
    colour_bar(axes, shown, label, values)


def colour_bar(ax: Axes | list[Axes], shown: ScalarMappable, label: str, values: np.ndarray) -> None:
    """A bar beside a map or several, with plain numbers, and an arrow at each end that some values pass."""
    low, high = shown.get_clim()
    extend = ["neither", "min", "max", "both"][int(np.any(values < low) + 2 * np.any(values > high))]
    if isinstance(ax, list):
        bar = ax[0].figure.colorbar(
            shown, ax=ax, extend=extend, extendfrac=0.035, aspect=35, pad=0.02, shrink=0.8
        )
    else:
        width = 0.035 * max(1, ax.get_data_ratio())
        beside = ax.inset_axes((1 + 0.7 * width, 0, width, 1))
        bar = ax.figure.colorbar(shown, cax=beside, extend=extend, extendfrac=0.035)
    bar.set_label(label, fontsize=9, **PLAIN)
    if len(values) > 1 and is_constant(values):
        bar.set_ticks([np.nanmin(values)], labels=[f"{float(f'{np.nanmin(values):.3g}'):.12g}"])
    elif isinstance(shown.norm, LogNorm):
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 5, 7)
        bar.locator, bar.formatter = ticker.LogLocator(subs=steps), ticker.StrMethodFormatter("{x:g}")
    bar.minorticks_off()
    bar.ax.tick_params(labelsize=8, length=2, color="0.6")
    bar.ax.spines["outline"].set_visible(False)
