"""The engine's figures, as a file or as pixels for R's graphics device."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyfns.fmesher_io.rvalue import RValue
from pyfns.fmesher_io.serialize import to_r
from pyfns.support import arguments
from pyfns.support.atomic import PICTURES, write_picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DPI = 400


def deliver(figure: Figure, file: Any, pixels: np.ndarray | None) -> RValue | None:
    """Write `file`; or else draw a `nativeRaster` that fits a width and a height in `pixels`."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    if pixels is None:
        arguments.choice(Path(str(file)).suffix.lower(), "file", PICTURES)
        write_picture(figure, file)
        return None
    figure.set_dpi(float(np.clip((pixels / figure.get_size_inches()).min(), 20, _MOST_DPI)))
    figure.set_facecolor("white")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    packed = np.asarray(canvas.buffer_rgba()).view("<i4")[:, :, 0]
    return to_r(packed.ravel(), dim=np.array(packed.shape), class_="nativeRaster", channels=4)
