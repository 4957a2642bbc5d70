"""Profile intervals for a fit's smoothness, ranges and SDs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import expit

from pyfns.core.ad import FactorisationError, workspace
from pyfns.core.profile import Profile, ProfileError
from pyfns.core.structure import NOISE, NU, RANGE, SIGMA
from pyfns.errors import InputError, warn
from pyfns.inference.record import FitRecord
from pyfns.support import arguments
from pyfns.support.threads import serial_blas


def _chosen(fit: FitRecord, wanted: Any) -> dict[str, int]:
    """The terms that `wanted` stands for, with their places in `phi`."""
    places = {"nu": NU, "range": RANGE, "sigma": SIGMA, "noise": NOISE}
    places |= zip(("background_range", "background_sigma"), fit.structure.background_logs, strict=False)
    estimated = {name: i for name, i in places.items() if i in fit.estimate.free}
    if not isinstance(wanted, Iterable):
        return estimated if arguments.flag(wanted, "profile") else {}
    names = [
        arguments.choice(n, "profile", places) for n in ([wanted] if isinstance(wanted, str) else wanted)
    ]
    for name in names:
        if name not in estimated:
            raise InputError(f"`profile` names {name!r}, which this fit holds fixed. Leave it out.")
    return {name: places[name] for name in names}


def profiled(fit: FitRecord, wanted: Any, z: float) -> dict[str, list[float]]:
    """The lower and the upper limit of each wanted term. One that cannot be found is NaN, with a warning."""
    chosen = _chosen(fit, wanted)
    if not chosen:
        return {}
    profile = Profile(fit.posterior.problem, fit.prior, fit.estimate, fit.method == "map")

    def limit(name: str, deviate: float) -> float:
        try:
            u = profile.limit(chosen[name], deviate)
        except (FactorisationError, ProfileError) as error:
            warn(
                f"The profile gives no {'upper' if deviate > 0 else 'lower'} limit for {name!r}. {error} Run "
                "`check()`, and fit again from another `start`, or with a simpler model or stronger priors."
            )
            return np.nan
        return float(fit.priors.nu_max * expit(u) if name == "nu" else np.exp(u))

    with serial_blas():
        limits = {name: [limit(name, -z), limit(name, z)] for name in chosen}
    workspace.release()
    return limits
