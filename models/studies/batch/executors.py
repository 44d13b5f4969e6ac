"""Moved to ``eciopf.models.workers``."""

from eciopf.models.workers.pools import Pool, ThisProcess, check_workers, open_pool  # noqa: F401
