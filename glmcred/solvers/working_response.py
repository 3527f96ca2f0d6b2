"""Moved to `solvers.penalised`."""

from glmcred.solvers.penalised.working_response import WorkingResponse, is_supported

__all__ = ["WorkingResponse", "is_supported"]
