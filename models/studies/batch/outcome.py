"""What a worker sends back for a scenario."""

from __future__ import annotations

from typing import NamedTuple

SPLITS_NETWORK, ERROR = "splits_network", "error"


class Outcome(NamedTuple):
    """``values`` holds the result tables in the order of ``Job.columns``, for an optimum."""

    position: int
    status: str
    message: str
    objective: float | None = None
    iterations: int | None = None
    max_violation: float | None = None
    losses: float | None = None
    seconds: float | None = None
    values: bytes | None = None
