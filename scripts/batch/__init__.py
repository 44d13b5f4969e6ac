"""``eciopf batch``: many load scenarios or outages, in parallel, with results that survive."""

from eciopf.models.studies.batch.running import BatchResult, run_batch
from eciopf.models.workers.dispatch import BatchUnfinished
from eciopf.scripts.commands.batch import add_arguments, run

__all__ = ["BatchResult", "BatchUnfinished", "add_arguments", "run", "run_batch"]
