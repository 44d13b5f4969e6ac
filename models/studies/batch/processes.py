"""Moved to ``eciopf.models.workers``."""

from eciopf.models.workers.processes import available_cores  # noqa: F401
