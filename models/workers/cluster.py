"""A Dask cluster as an executor, which runs a task only where the same eciopf is installed."""

from __future__ import annotations

import functools
import hashlib
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, ParamSpec, TypeVar, cast

from eciopf.cases import CaseError
from eciopf.cases.extras import require
from eciopf.models.workers.pickling import dumps
from eciopf.solvers.version import VERSION

if TYPE_CHECKING:
    from distributed import Client
    from distributed.client import VersionsDict

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_RECOUNT_SECONDS = 2
# Processes of other releases of Dask or Python have this long to show that they understand us.
_TRIAL_SECONDS = 20
_SAME_EVERYWHERE = "install the same on every machine"


@functools.cache
def _build() -> str:
    """The version, and a digest of the engine's source, which tells builds of one version apart."""
    digest = hashlib.sha256()
    for package in ("cases", "models", "solvers"):
        folder = Path(__file__).parents[2] / package
        for path in sorted(folder.rglob("[!.]*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION} (build {digest.hexdigest()[:8]})"


def _run_if_same(build: str, task: bytes) -> object:
    if build != _build():
        raise CaseError(f"it has eciopf {_build()}, and the client {build}: {_SAME_EVERYWHERE}")
    return pickle.loads(task)()


class _Sealed(NamedTuple):
    """Unpickling it runs the task."""

    build: str
    task: bytes

    def __reduce__(self) -> tuple[Callable[[str, bytes], object], tuple[str, bytes]]:
        return _run_if_same, (self.build, self.task)


def lacks_this_version(error: BaseException) -> str | None:
    """What to tell the user, if a task failed because its worker could not open it."""
    is_missing = isinstance(error, ImportError | AttributeError)
    if is_missing and ("'eciopf" in str(error) or "_run_if_same" in str(error)):
        return f"a worker has no eciopf, or another version than {_build()}: {_SAME_EVERYWHERE}"
    return None


class SealedTasks(Executor):
    """Sends each task as bytes, which only the standard library is needed to pass on.

    Dask unpickles a task as it arrives, also on the scheduler, and a failure there drops the
    connection or leaves the task waiting for ever. Here it is an ordinary error of the task.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(
        self,
        fn: Callable[_Arguments, _Result],
        /,
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> Future[_Result]:
        sealed = _Sealed(_build(), dumps(functools.partial(fn, *args, **kwargs)))
        return self._executor.submit(functools.partial(pickle.loads, pickle.dumps(sealed)))


class Cluster:
    def __init__(self, client: Client, address: str, warn: Callable[[str], object]) -> None:
        self._client, self._address, self._warn = client, address, warn
        # Without pure=False, Dask would answer a task that is tried again with its old failure.
        self.executor = SealedTasks(client.get_executor(pure=False))
        self._threads: dict[str, int] | None = None
        self._counted = -float("inf")

    def size(self) -> int:
        """How many tasks can run at once. Workers that have joined are looked over first."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            try:
                threads = self._client.nthreads()
            except Exception as error:
                raise ConnectionError(f"the Dask scheduler at {self._address} is gone") from error
            if not threads and self._threads != {}:
                self._warn(
                    f"the Dask scheduler at {self._address} has no workers: waiting for some"
                )
            if joined := threads.keys() - (self._threads or {}).keys():
                self._try_out(sorted(joined))
            self._threads, self._counted = threads, time.monotonic()
        return max(sum((self._threads or {}).values()), 1)

    def _try_out(self, workers: list[str]) -> None:
        """Dask promises nothing between its releases, so a worker of another has to do a task."""
        client = self._client
        try:
            versions = cast("VersionsDict", client.get_versions())
        except OSError:
            return  # a worker that has left already says nothing against the others
        ours, scheduler = _release(versions["client"]), _release(versions["scheduler"])
        for worker in filter(versions["workers"].__contains__, workers):
            theirs = _release(versions["workers"][worker])
            if ours == scheduler == theirs:
                continue
            try:
                client.submit(int, workers=[worker], pure=False).result(_TRIAL_SECONDS)
            except Exception as error:
                raise CaseError(
                    f"the Dask worker {worker} runs no task. It has {theirs}, the scheduler "
                    f"{scheduler}, and this machine {ours}: {_SAME_EVERYWHERE}"
                ) from error


def _release(versions: dict[str, dict[str, str]]) -> str:
    packages = versions.get("packages", {})
    python = ".".join(str(packages.get("python")).split(".")[:2])
    return f"Dask {packages.get('distributed')} on Python {python}"


@contextmanager
def connect(address: str, warn: Callable[[str], object]) -> Iterator[Cluster]:
    distributed = require(
        "distributed", package="dask[distributed]", extra="dask", purpose="A Dask scheduler"
    )
    if not address.strip():
        raise CaseError("the address of the Dask scheduler is empty")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise CaseError(f"cannot reach the Dask scheduler at {address}: {error}") from error
    with client:
        yield Cluster(client, address, warn)
