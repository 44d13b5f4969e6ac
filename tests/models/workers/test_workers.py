"""Workers get functions from wherever users define them, and never run the user's script."""

import os
import subprocess
import sys
import threading

import pytest

from eciopf.cases import CaseError
from eciopf.models import solve_secure_opf
from eciopf.models.workers.processes import LocalProcesses, WorkerDied

SETTINGS = {"factor": 1}

# Like a notebook's cell, it has no file and runs beside another thread.
CELL = """
import threading, time, pandas, pyomo.environ as pyo
from eciopf.scripts.batch import run_batch
threading.Thread(target=time.sleep, args=(999,), daemon=True).start()
LIMIT = 0.3
def cap(model):
    model.cap = pyo.Constraint(expr=model.pg[1] <= LIMIT)
print(run_batch("case9", "out", sample=2, workers=1, customize=cap).counts)
print(pandas.read_parquet("out/gen.parquet").query("index == 1").pg.round(2).tolist())
"""
UNGUARDED = """
import os
from eciopf.scripts.batch import run_batch
print("top level", file=open("runs", "a"), flush=True)
PARENT = os.getpid()
def die_once(model):
    if os.getpid() != PARENT and not os.path.exists("died"):
        open("died", "w").close()
        os._exit(9)
print(run_batch("case9", "out", sample=2, workers=1, customize=die_once).counts)
"""


def python(folder, argument, code=None):
    pytest.importorskip("pyarrow")
    done = subprocess.run(
        [sys.executable, argument], input=code, cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_function_from_a_notebook_cell_reaches_the_workers(tmp_path):
    pytest.importorskip("pandas")
    assert python(tmp_path, "-", CELL) == ["{'optimal': 2}", "[30.0, 30.0]"]


def test_a_replaced_worker_does_not_run_the_script_again(tmp_path):
    (tmp_path / "study.py").write_text(UNGUARDED)
    assert python(tmp_path, "study.py") == ["{'optimal': 2}"]
    assert (tmp_path / "died").exists()
    assert (tmp_path / "runs").read_text() == "top level\n"


def scaled(number):
    print("printing does not disturb the reply")
    return SETTINGS["factor"] * number


def test_a_worker_sees_globals_as_they_are_now_and_reports_errors_and_its_death(monkeypatch):
    monkeypatch.setitem(SETTINGS, "factor", 3)
    with LocalProcesses(1) as workers:
        assert workers.submit(scaled, 2).result() == 6
        assert workers.submit(lambda: bytes(2**20)).result() == bytes(2**20)
        assert isinstance(workers.submit(scaled, None).exception(), TypeError)
        with pytest.raises(WorkerDied, match="exit code 7"):
            workers.submit(os._exit, 7).result()


def test_a_function_that_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(CaseError, match=r"cannot be sent.*lock"):
        solve_secure_opf("case9", workers=2, customize=lambda model: lock.locked())
