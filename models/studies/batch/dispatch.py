"""Moved to ``eciopf.models.workers``."""

from eciopf.models.workers.dispatch import BatchUnfinished, Dispatcher, Work, progress_bar  # noqa: F401
