"""The paper's four model classes."""

from __future__ import annotations

from dataclasses import replace

from pyfns.models.model import Model


def four_classes(flexible: Model) -> dict[str, Model]:
    """The classes of which `flexible` is F-NS. The stationary ones have no covariates in the covariance."""
    stationary = replace(flexible, nonstationary=0, varying=Model.varying, covariates=None)
    return {
        "NF-S": replace(stationary, nu=1),
        "NF-NS": replace(flexible, nu=1),
        "F-S": stationary,
        "F-NS": flexible,
    }
