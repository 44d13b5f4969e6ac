"""``eciopf bench``.

The modules named ``timed_*`` and ``stopwatch`` are programs. They are run by path, so that a
peer's process imports nothing of eciopf.
"""

from eciopf.scripts.bench.command import add_arguments, run

__all__ = ["add_arguments", "run"]
