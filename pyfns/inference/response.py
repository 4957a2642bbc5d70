"""From the linear predictor to the response: its distribution at any rows, in the user's own units."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from pyfns.core.families.links import IDENTITY
from pyfns.core.posterior import LatentPosterior
from pyfns.core.predictive import TRANSFORMS, OnePart, predictive
from pyfns.inference.prediction import family_values
from pyfns.inference.specification import Specification
from pyfns.inputs.observations import NewData, Observations


def left_side(observations: Observations) -> tuple[str, str]:
    """The function on the formula's left that the response's scale undoes, or "", and the name of what is left.

    It goes by the text, which is all that R sends. Only families with no link of their own have one undone.
    """
    label = observations.design.response
    call = re.fullmatch(r"`?(?:np\.|base::)?(\w+)\((.+)\)`?", label)
    if not call or call[1] not in TRANSFORMS or observations.traits.link is not IDENTITY:
        return "", label
    outside, count = re.sub(r"`[^`]*`", "", call[2]), 1
    while count:
        outside, count = re.subn(r"\([^()]*\)|\[[^\[\]]*\]", "", outside)
    return ("", label) if re.search(r"[(),]", outside) else (call[1], call[2])


def observed(observations: Observations) -> np.ndarray:
    """The fitted rows' values on the response's scale."""
    return TRANSFORMS[left_side(observations)[0]].inverse(observations.y)


def distribution(
    spec: Specification, posterior: LatentPosterior, new_data: NewData, link: Any, undo: bool = True
) -> OnePart:
    """That of new observations at `new_data`, whose predictor has the `mean`, `sd` and any `absorbed` of `link`.

    Without `undo` they are values of the formula's left side as it is written.
    """
    return predictive(
        posterior.problem.structure.family,
        np.asarray(link["mean"], float),
        np.asarray(link["sd"], float) ** 2,
        family_values(spec, posterior, new_data),
        1.0 if new_data.extras.trials is None else new_data.extras.trials,
        left_side(spec.observations)[0] if undo else "",
        np.asarray(link.get("absorbed", 0.0), float),
    )
