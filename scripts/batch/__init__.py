"""``eciopf batch``: many load scenarios or outages, in parallel, with results that survive."""

from eciopf.scripts.batch.command import add_arguments, run
from eciopf.scripts.batch.dispatch import BatchUnfinished
from eciopf.scripts.batch.running import BatchResult, run_batch

__all__ = ["BatchResult", "BatchUnfinished", "add_arguments", "run", "run_batch"]
