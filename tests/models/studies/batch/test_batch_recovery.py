"""Killed workers, killed runs, resumes and a real Dask cluster."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from types import ModuleType

import numpy as np
import pytest
from opf_support import DATA

from eciopf.cases import CaseError, load_case
from eciopf.models import solve_opf, solve_secure_opf
from eciopf.models.studies.batch.journal import Journal
from eciopf.models.workers import cluster as clusters
from eciopf.scripts.batch import BatchUnfinished, run_batch
from eciopf.scripts.main import main

pd = pytest.importorskip("pandas")
psutil = pytest.importorskip("psutil")
pq = pytest.importorskip("pyarrow.parquet")
pytest.importorskip("threadpoolctl")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

# An outage gets a model of its own, so this file can tell one scenario from another.
TRAP = """
import os, pathlib, signal, time

def customize(model):
    here = pathlib.Path({folder!r})
    for branch in set(range(1, 10)) - set(model.branches):
        with open(here / "solved", "a") as log:
            print(branch, file=log)
        if (once := here / f"die_once_{{branch}}").exists():
            once.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        if (here / f"die_{{branch}}").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        while (here / f"hang_{{branch}}").exists():
            (here / "hanging").touch()
            time.sleep(0.05)
"""
CONNECTED = [2, 3, 5, 6, 8, 9]


@pytest.fixture(scope="module")
def single_objectives():
    def without(branch):
        network = load_case("case9")
        network.branch.status[branch - 1] = 0
        return solve_opf(network).objective

    return {branch: without(branch) for branch in CONNECTED}


@pytest.fixture
def command(tmp_path):
    (tmp_path / "trap.py").write_text(TRAP.format(folder=str(tmp_path)))
    return ["batch", "case9", "--outages", f"--out={tmp_path}/out", f"--with={tmp_path}/trap.py"]


@pytest.fixture
def assert_whole(tmp_path, single_objectives):
    def check(but=None):
        summary = pd.read_csv(tmp_path / "out" / "summary.csv")
        assert list(summary.branch) == list(range(1, 10))
        optimal = summary[summary.status == "optimal"]
        expected = {branch: cost for branch, cost in single_objectives.items() if branch != but}
        assert dict(zip(optimal.branch, optimal.objective, strict=True)) == pytest.approx(expected)
        for table, rows in (("bus", 9), ("gen", 3), ("branch", 9)):
            found = pd.read_parquet(tmp_path / "out" / f"{table}.parquet").scenario
            assert list(found) == list(np.repeat(optimal.scenario, rows))
        assert json.loads((tmp_path / "out" / "batch.json").read_text())["complete"]
        return summary.set_index("branch")

    return check


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def attempts(tmp_path):
    return list(map(int, (tmp_path / "solved").read_text().split()))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_worker_loses_nothing(tmp_path, command, assert_whole):
    (tmp_path / "die_once_5").touch()
    assert main([*command, "--workers=2"]) == 0
    assert attempts(tmp_path).count(5) == 2
    assert_whole()


def test_a_scenario_that_kills_every_worker_is_a_row(tmp_path, command, assert_whole):
    (tmp_path / "die_5").touch()
    assert main([*command, "--workers=1"]) == 0
    row = assert_whole(but=5).loc[5]
    assert row.status == "error"
    assert "died on this scenario again and again (signal 9)" in row.message


def test_workers_that_cannot_start_blame_no_scenario(tmp_path, capsys):
    code = f"import os\nif os.getpid() != {os.getpid()}: os._exit(3)\ncustomize = id\n"
    (tmp_path / "fatal.py").write_text(code)
    flags = ["--sample=1", f"--out={tmp_path}/out", f"--with={tmp_path}/fatal.py"]
    assert main(["batch", "case9", *flags]) == 1
    assert "workers die before they solve anything (exit code 3)" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "out" / "summary.csv").empty


@pytest.mark.parametrize("how", ["Ctrl-C", "kill -9"])
def test_a_stopped_run_resumes(tmp_path, command, assert_whole, capsys, how):
    (tmp_path / "hang_9").touch()
    run = subprocess.Popen(
        [sys.executable, "-m", "eciopf.scripts", *command, "--workers=1"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell has its background jobs ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for((tmp_path / "hanging").exists)
        workers = psutil.Process(run.pid).children()
        assert main(command) == 2
        assert "another run is using" in capsys.readouterr().err
        if how == "Ctrl-C":
            os.killpg(run.pid, signal.SIGINT)
        else:
            run.kill()
        errors = run.communicate(timeout=120)[1]
        wait_for(lambda: workers and all(map(has_ended, workers)))
    finally:
        run.kill()
        (tmp_path / "hang_9").unlink()
    assert "Traceback" not in errors
    assert not json.loads((tmp_path / "out" / "batch.json").read_text())["complete"]
    if how == "Ctrl-C":
        assert run.returncode == 1
        assert "the same command does the rest" in errors
        assert 0 < len(pd.read_csv(tmp_path / "out" / "summary.csv")) < 9
    assert main([*command, "--workers=2"]) == 0
    assert "from an earlier run" in capsys.readouterr().out
    assert attempts(tmp_path).count(9) == 2
    assert_whole()


KILLED_AFTER_A_PART = """
import os, signal, sys
from eciopf.models.studies.batch import folder
from eciopf.scripts.main import main
folder._LARGEST_PART, add = 8, folder.Folder.add
def add_and_die(self, outcomes):
    add(self, outcomes)
    if sum(self.counts().values()) > 9:
        os.kill(os.getpid(), signal.SIGKILL)
folder.Folder.add = add_and_die
main(sys.argv[1:])
"""


def test_a_killed_sample_with_every_kind_of_draw_resumes_to_the_same_folder(tmp_path):
    (own := tmp_path / "own.py").write_text(
        "from pyomo.environ import Constraint, Var\n"
        "def customize(m):\n"
        "    m.total = Var()\n"
        "    m.sum = Constraint(expr=m.total == sum(m.pg.values()))\n"
    )
    flags = "--q-spread=.2 --cost-spread=.2 --availability-spread=.2 --outages --unit-outages"
    command = ["batch", "case9", "--sample=24", *flags.split(), f"--with={own}", "--workers=1"]
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_AFTER_A_PART, *command, f"--out={tmp_path}/a"]
    )
    assert killed.returncode == -signal.SIGKILL
    draws = dict.fromkeys(("q_spread", "cost_spread", "availability_spread"), 0.2)
    draws |= {"sample": 24, "outages": True, "unit_outages": True, "customize": own}
    assert 9 < on_threads("case9", tmp_path / "a", **draws).resumed < 24
    on_threads("case9", tmp_path / "b", **draws)
    tables = [path.relative_to(tmp_path / "b") for path in tmp_path.glob("b/**/*.parquet/")]
    assert len(tables) == 12
    for table in tables:
        resumed, whole = (pd.read_parquet(tmp_path / name / table) for name in "ab")
        is_input = table.parts[0] in ("inputs", "loads.parquet")
        pd.testing.assert_frame_equal(
            resumed, whole, **{"check_exact": True} if is_input else {"atol": 1e-6}
        )
    resumed, whole = (pd.read_csv(tmp_path / name / "summary.csv") for name in "ab")
    same = ["scenario", "status", "objective", "branch", "gen"]
    pd.testing.assert_frame_equal(resumed[same], whole[same])


def test_a_broken_executor_leaves_a_run_that_resumes(tmp_path, command, assert_whole):
    (tmp_path / "die_once_9").touch()
    arguments = {"outages": True, "customize": tmp_path / "trap.py", "workers": 1}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, pytest.raises(BatchUnfinished):
        run_batch("case9", tmp_path / "out", executor=pool, **arguments)
    assert run_batch("case9", tmp_path / "out", **arguments).resumed > 0
    assert_whole()


def on_threads(*arguments, **named):
    with ThreadPoolExecutor(1) as threads:
        return run_batch(*arguments, executor=threads, workers=1, **named)


def test_a_failure_between_the_journal_and_parquet_doubles_nothing(tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError("the power is cut")

    monkeypatch.setattr("eciopf.models.studies.batch.folder._LARGEST_PART", 8)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="power"):
        patch.setattr(Journal, "mark_exported", fail)
        on_threads("case9", tmp_path, sample=20)
    (tmp_path / "bus.parquet" / ".eciopf-0123.parquet").write_bytes(b"half a file")
    assert 8 <= on_threads("case9", tmp_path, sample=20).resumed < 20
    names = [f"sample_{k + 1}" for k in range(20)]
    assert list(pd.read_parquet(tmp_path / "gen.parquet").scenario) == list(np.repeat(names, 3))
    assert not list(tmp_path.rglob(".*"))

    summary = (tmp_path / "summary.csv").read_bytes()
    (tmp_path / "summary.csv").unlink()
    assert on_threads("case9", tmp_path, sample=20).resumed == 20
    assert (tmp_path / "summary.csv").read_bytes() == summary

    (tmp_path / "gen.parquet" / "part-00000001.parquet").unlink()
    assert on_threads("case9", tmp_path, sample=20).resumed == 12
    assert list(pd.read_parquet(tmp_path / "gen.parquet").scenario) == list(np.repeat(names, 3))


def test_work_in_flight_is_bounded(tmp_path):
    class Silent:
        futures = []  # noqa: RUF012

        def submit(self, task):
            self.futures.append(Future())
            if len(self.futures) == 1:
                self.futures[0].set_exception(RuntimeError("no more"))
            return self.futures[-1]

    with pytest.raises(BatchUnfinished, match="no more"):
        run_batch("case9", tmp_path, sample=10**9, executor=Silent(), workers=3)
    assert len(Silent.futures) == 6
    assert all(future.cancelled() for future in Silent.futures[1:])


def test_a_folder_from_other_inputs_is_refused(tmp_path):
    out, changes, limit = tmp_path / "out", tmp_path / "changes.py", tmp_path / "limit"
    code = "import pathlib\ndef customize(m):\n"
    code += "    m.pg[1].setub(float(pathlib.Path({!r}).read_text()))\n"
    changes.write_text(code.format(str(limit)))
    limit.write_text("2")
    same = {"case": "case9", "out": out, "sample": 2, "customize": changes}
    on_threads(**same)
    files = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    other_case = load_case("case9")
    other_case.branch.x[3] += 1e-9
    for other, what in [
        ({"case": other_case}, "case data"),
        ({"sample": 3}, "scenarios"),
        ({"seed": 1}, "scenarios"),
        ({"sample": None, "outages": True}, "scenarios"),
        ({"customize": None}, "--with"),
        ({"options": {"tol": 1e-8}}, "solver options"),
        ({"formulation": "polar"}, "formulation"),
        ({"refine": False}, "--no-refine"),
    ]:
        with pytest.raises(CaseError, match=f"other inputs .what differs: {what}"):
            on_threads(**same | other)
    limit.write_text("1.9999")
    with pytest.raises(CaseError, match="differs: --with"):
        on_threads(**same)
    assert files == {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}

    limit.write_text("2")
    moved = {"out": shutil.move(out, tmp_path / "moved"), "case": load_case("case9")}
    assert on_threads(**same | moved).resumed == 2


def test_a_changed_loads_file_is_refused_but_not_one_saved_again(tmp_path):
    loads = tmp_path / "loads.csv"
    loads.write_text("scenario,scale\na,0.9\n")
    on_threads("case9", tmp_path / "out", loads=loads)
    loads.write_text("Scenario;Scale\r\na;0,90\r\n")
    assert on_threads("case9", tmp_path / "out", loads=loads).resumed == 1
    loads.write_text("scenario,scale\na,0.8\n")
    with pytest.raises(CaseError, match="other inputs"):
        on_threads("case9", tmp_path / "out", loads=loads)


@pytest.mark.parametrize("name", ["summary.csv", "batch.json", "journal.sqlite.old"])
def test_a_foreign_folder_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("[]")
    with pytest.raises(CaseError, match="not empty"):
        on_threads("case9", tmp_path, sample=1)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "[]")]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    settings = {
        "distributed.scheduler.allowed-failures": 1,
        "temporary-directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # None would still serve HTTP, on port 8787
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
    ):
        yield cluster


def test_dask_workers_need_no_shared_files(tmp_path, monkeypatch, cluster):
    monkeypatch.chdir(tmp_path)  # the workers were started elsewhere
    code = "import os\ndef customize(m):\n    m.pg[2].setub(1)\n"
    code += "    open({!r} % os.getpid(), 'w').close()\n"
    (tmp_path / "cap.py").write_text(code.format(f"{tmp_path}/%d.pid"))
    (tmp_path / "loads.csv").write_text(
        "scenario,scale\n" + "".join(f"{k},{0.8 + k / 100}\n" for k in range(30))
    )
    flags = ["--loads=loads.csv", "--with=cap.py", "--out=out"]
    assert main(["batch", "case9", *flags, "--scheduler", cluster.scheduler_address]) == 0
    assert len({int(path.stem) for path in tmp_path.glob("*.pid")} - {os.getpid()}) == 2
    summary = pd.read_csv("out/summary.csv")
    assert list(summary.scenario) == list(range(30))
    for k in (0, 13, 29):
        network = load_case("case9")
        network.bus.pd *= 0.8 + k / 100
        network.bus.qd *= 0.8 + k / 100
        network.gen.pmax[1] = 100
        assert summary.objective[k] == pytest.approx(solve_opf(network).objective, rel=1e-5)


def test_dask_workers_of_another_build_are_refused(tmp_path, monkeypatch, capsys, cluster):
    command = ["batch", "case9", "--sample=2", f"--out={tmp_path / 'out'}"]
    command += ["--scheduler", cluster.scheduler_address]
    monkeypatch.setattr(clusters, "_build", lambda: "9.9")
    assert main(command) == 2
    assert "and the client 9.9: install the same on every machine" in capsys.readouterr().err

    # A worker of the first release, or one without eciopf, lacks the module that opens a task.
    newer = ModuleType("eciopf.of_another_version")
    newer._run_if_same = clusters._run_if_same
    monkeypatch.setitem(sys.modules, newer.__name__, newer)
    monkeypatch.setattr(clusters._run_if_same, "__module__", newer.__name__)
    assert main(command) == 2
    assert "a worker has no eciopf, or another version" in capsys.readouterr().err


def test_dask_checks_the_outages_of_a_security_study(cluster):
    def customize(model):  # Dask can send a local function
        model.pg[1].setub(1.0)

    rules = {"redispatch": 0.05, "emergency_rating": 1.6, "customize": customize}
    there = solve_secure_opf(DATA / "base.m", scheduler=cluster.scheduler_address, **rules)
    here = solve_secure_opf(DATA / "base.m", **rules)
    assert there.optimal and there.objective == pytest.approx(here.objective, rel=1e-9)
    assert [e["status"] for e in there.contingencies] == [e["status"] for e in here.contingencies]


@pytest.mark.parametrize("damage", ["truncated", "emptied", "overwritten", "swapped"])
def test_a_damaged_part_is_solved_again(tmp_path, damage):
    job = {"sample": 3, "on_warning": (warnings := []).append}
    on_threads("case9", tmp_path, **job)
    expected = pd.read_parquet(tmp_path / "bus.parquet")
    part, other = (next(tmp_path.glob(f"{table}.parquet/*")) for table in ("bus", "loads"))
    data = part.read_bytes()
    page = pq.ParquetFile(part).metadata.row_group(0).column(2)
    at = page.data_page_offset + page.total_compressed_size - 5
    part.write_bytes(
        {
            "truncated": data[:1000],
            "emptied": b"",
            "overwritten": data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :],
            "swapped": other.read_bytes(),
        }[damage]
    )
    assert on_threads("case9", tmp_path, **job).resumed == 0 and str(part) in warnings[0]
    assert list(pd.read_parquet(part).vm) == pytest.approx(list(expected.vm), abs=1e-6)
    assert on_threads("case9", tmp_path, **job).resumed == 3 and len(warnings) == 1
    (tmp_path / "batch.json").write_text('{"format": 1, "made_')
    with pytest.raises(CaseError, match=r"batch\.json is damaged"):
        on_threads("case9", tmp_path, **job)


def test_dask_outlasts_killed_workers(tmp_path, command, assert_whole, cluster):
    (tmp_path / "die_once_2").touch()
    (tmp_path / "die_8").touch()
    assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
    assert attempts(tmp_path).count(2) >= 2
    assert "died on this scenario" in assert_whole(but=8).message[8]
