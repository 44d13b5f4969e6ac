"""What a worker keeps between the tasks of one job, such as a compiled model."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from typing import TypeVar, cast

from eciopf.cases import CaseError
from eciopf.models.solver_choice import make_solver, solver_name
from eciopf.models.workers.job import Job
from eciopf.solvers.version import VERSION

_Resident = TypeVar("_Resident")
_MOST_RESIDENTS = 2
# Pyomo and IPOPT keep global state, so the threads of a process take turns.
_turn = threading.Lock()
# A pivoting factorisation may be used, and freed, only by the thread that made it.
_own = threading.local()


@contextmanager
def resident(job: Job, token: str, make: Callable[[], _Resident]) -> Iterator[_Resident]:
    """This thread's object for the token, which ``make`` gives at the first call."""
    if job.version != VERSION:
        raise CaseError(f"a worker has eciopf {VERSION}, the client {job.version}")
    kept: dict[str, object] = vars(_own).setdefault("kept", {})
    with _turn, _one_blas_thread(solver_name(job.solver) == "ipopt")():
        found = kept.pop(token) if token in kept else make()
        kept[token] = found  # the last is the one most recently used
        if len(kept) > _MOST_RESIDENTS:
            del kept[next(iter(kept))]
        yield cast(_Resident, found)


def evict(token: str) -> None:
    """Free this thread's object for the token, if it has one."""
    vars(_own).get("kept", {}).pop(token, None)


@cache
def _one_blas_thread(with_ipopt: bool) -> Callable[[], AbstractContextManager[object]]:
    """Workers fill the cores already, so threads of BLAS would only fight over them."""
    make_solver(
        "ipopt" if with_ipopt else "pcipa"
    ).available()  # loads its libraries, and with them their BLAS
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return nullcontext
    return partial(ThreadpoolController().limit, limits=1)
