"""Smooth terms, fitted together with the ordinary terms and the multi-level factors."""

from glmcred.solvers.penalised.joint import JointFit, Stage, with_care

__all__ = ["JointFit", "Stage", "with_care"]
