"""Local worker processes that fail one by one and never outlive their parent.

Each is a new interpreter. A fork is unsafe beside threads, and ``multiprocessing`` would run the
user's script again. Each has pipes of its own, since ``ProcessPoolExecutor`` fails every task when
one worker dies.
"""

from __future__ import annotations

import functools
import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import IO, ParamSpec, TypeVar, cast

import cloudpickle

from eciopf.models.workers.pickling import dumps

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Ctrl-C is for the parent to act on. Replies take the place of standard output, so whatever the
# worker prints goes to standard error.
_START = f"""\
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
tasks, replies = open(os.dup(0), "rb"), open(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve(tasks, replies)
"""
# It parts the replies from anything that Python's start-up files have printed.
_READY = b"eciopf worker ready\n"


class WorkerDied(Exception):
    """The process ended while it ran this task."""


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _send(stream: IO[bytes], message: bytes) -> None:
    stream.write(len(message).to_bytes(8) + message)
    stream.flush()


def _receive(stream: IO[bytes]) -> bytes:
    size = int.from_bytes(stream.read(8))
    message = stream.read(size)
    if not size or len(message) < size:
        raise EOFError
    return message


def serve(tasks: IO[bytes], replies: IO[bytes]) -> None:
    """A worker's life: it ends as soon as the parent's end of ``tasks`` closes, even in a task."""
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                waiting.put(_receive(tasks))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    gc.freeze()
    replies.write(_READY)
    while task := waiting.get():
        try:
            reply = cloudpickle.dumps((pickle.loads(task)(), None))
        except Exception as error:
            reply = cloudpickle.dumps((None, error))
        sys.stdout.flush()
        with suppress(OSError):  # the parent is gone, as the listener is about to find
            _send(replies, reply)


class _Process:
    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", _START, *map(str, sys.path)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._tasks = cast("IO[bytes]", self.process.stdin)
        self._replies = cast("IO[bytes]", self.process.stdout)
        self._has_replied = False

    def run(self, task: bytes) -> bytes:
        _send(self._tasks, task)
        if not self._has_replied:
            self._has_replied = any(line.endswith(_READY) for line in self._replies)
        return _receive(self._replies)

    def end(self) -> int:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(1)
        self.process.kill()
        with suppress(OSError):  # a task may be left in the buffer
            self._tasks.close()
        self._replies.close()
        return self.process.wait()


class LocalProcesses(Executor):
    """A task whose worker dies raises ``WorkerDied``; the next one gets a new worker."""

    def __init__(self, count: int) -> None:
        self._all = {_Process() for _ in range(count)}
        self._idle: queue.SimpleQueue[_Process | None] = queue.SimpleQueue()
        for worker in self._all:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count)
        self._changing, self._closed = threading.Lock(), False

    def submit(
        self,
        fn: Callable[_Arguments, _Result],
        /,
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> Future[_Result]:
        task = dumps(functools.partial(fn, *args, **kwargs))
        return cast("Future[_Result]", self._threads.submit(self._call, task))

    def _call(self, task: bytes) -> object:
        worker = self._idle.get()
        try:
            worker = worker or self._replacement()
            try:
                reply = worker.run(task)
            except (EOFError, OSError):
                with self._changing:
                    self._all.discard(worker)
                code, worker = worker.end(), None
                raise WorkerDied(f"signal {-code}" if code < 0 else f"exit code {code}") from None
        finally:
            self._idle.put(worker)
        result, error = pickle.loads(reply)
        if error is not None:
            raise error
        return result

    def _replacement(self) -> _Process:
        with self._changing:
            if self._closed:
                raise WorkerDied("shut down")
            self._all.add(worker := _Process())
        return worker

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the workers at once, whatever they are doing."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._changing:
            self._closed = True
            for worker in self._all:
                worker.process.kill()
        self._threads.shutdown()
        while self._all:
            self._all.pop().end()
