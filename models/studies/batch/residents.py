"""Moved to ``eciopf.models.workers``."""

from eciopf.models.workers.residents import evict, resident  # noqa: F401
