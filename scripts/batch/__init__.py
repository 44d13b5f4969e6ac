"""``eciopf batch``: many scenarios of a case, in parallel, with results that survive."""

from eciopf.models.studies.batch.running import BatchResult, run_batch
from eciopf.models.studies.batch.stored_inputs import load_scenario
from eciopf.models.workers.dispatch import BatchUnfinished
from eciopf.scripts.commands.batch import add_arguments, run

__all__ = ["BatchResult", "BatchUnfinished", "add_arguments", "load_scenario", "run", "run_batch"]
