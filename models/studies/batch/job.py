"""Moved to ``eciopf.models.workers``."""

from eciopf.models.workers.job import Job, changes_of  # noqa: F401
