"""The two kinds of problem, under one name: replicates of plain Gaussian rows, and everything else."""

from __future__ import annotations

from .gaussian import Evaluation, Problem
from .joint.laplace import JointProblem, Laplace
from .joint.posterior import JointPosterior
from .posterior import Posterior

AnyProblem = Problem | JointProblem
AnyEvaluation = Evaluation | Laplace
AnyPosterior = Posterior | JointPosterior


def posterior_of(evaluation: AnyEvaluation) -> AnyPosterior:
    return JointPosterior(evaluation) if isinstance(evaluation, Laplace) else Posterior(evaluation)
