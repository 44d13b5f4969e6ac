"""A batch gives what single solves give, whatever runs it."""

import json
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from eciopf.cases import load_case
from eciopf.models import Controls, solve_opf
from eciopf.scripts.batch import run_batch
from eciopf.scripts.main import main
from eciopf.solvers.plugins.sweep import Sweep

pd = pytest.importorskip("pandas")
parquet = pytest.importorskip("pyarrow.parquet")
threadpoolctl = pytest.importorskip("threadpoolctl")

DATA = Path(__file__).parents[3] / "data"


@pytest.fixture
def batch(tmp_path):
    """Runs on threads, and returns the summary."""

    def run(case, rows=None, out="out", **arguments):
        if rows is not None:
            arguments["loads"] = tmp_path / "loads.csv"
            arguments["loads"].write_text(rows, encoding="utf-8")
        arguments.setdefault("on_warning", lambda message: None)
        with ThreadPoolExecutor(2) as threads:
            run_batch(case, tmp_path / out, executor=threads, workers=2, **arguments)
        return summary_of(tmp_path / out)

    return run


def summary_of(folder):
    return pd.read_csv(folder / "summary.csv", dtype={"scenario": str}, index_col="scenario")


def table_of(folder, name):
    return pd.read_parquet(folder / f"{name}.parquet")


def assert_equals_single_solves(folder, case, **arguments):
    summary, loads = summary_of(folder), table_of(folder, "loads")
    names = [path.stem for path in folder.glob("*.parquet") if path.stem != "loads"]
    tables = {name: table_of(folder, name) for name in names}
    for scenario, row in summary[summary.status != "splits_network"].iterrows():
        network, own = load_case(case), loads[loads.scenario == scenario]
        network.bus.pd, network.bus.qd = own.pd.to_numpy(copy=True), own.qd.to_numpy(copy=True)
        if "branch" in row:
            network.branch.status[row.branch - 1] = 0
        single = solve_opf(network, diagnose=False, **arguments)
        assert row.status == single.status, scenario
        for name, table in tables.items():
            found = table[table.scenario == scenario]
            assert found.empty != single.optimal
            for column, expected in getattr(single, name).items() if single.optimal else ():
                if "dcline" in tables and f"{name}.{column}" in ("gen.qg", "dcline.qf"):
                    continue  # a unit and a DC terminal at one bus may share its Q in any way
                size = np.abs(np.nan_to_num(expected)).max()
                np.testing.assert_allclose(
                    found[column], expected, atol=0.01 + 2e-3 * size, err_msg=f"{name}.{column}"
                )
        if single.optimal:
            assert row.objective == pytest.approx(single.objective, rel=1e-5)
            assert row.max_violation < 1e-6


@pytest.mark.parametrize(
    "name", ["renumbered", "islands", "piecewise_cost", "dc_line", "capability_curve", "shift_150"]
)
def test_warm_solves_equal_single_solves_and_matpower(batch, tmp_path, name):
    case = DATA / f"{name}.m"
    summary = batch(case, "scenario,scale\nhigh,1.02\nsame,1\nlow,0.8\n")
    assert list(summary.index) == ["high", "same", "low"]
    expected = json.loads((DATA / "expected.json").read_text())[name]
    assert summary.objective["same"] == pytest.approx(expected["objective"], rel=1e-6)
    prices = table_of(tmp_path / "out", "bus").query("scenario == 'same'").lmp_p.fillna(0)
    assert list(prices) == pytest.approx(expected["lmp_p"], abs=0.01)
    assert (tmp_path / "out" / "dcline.parquet").exists() == (name == "dc_line")
    assert_equals_single_solves(tmp_path / "out", case)


@pytest.mark.parametrize(
    "arguments",
    [
        {"formulation": "polar"},
        {"objective": "loadability"},
        {"flow_limit": "current"},
        {"solver": "pcipa-decoupled"},
        {"solver": "ipopt"},
        {"controls": Controls(taps={1: (0.95, 1.05)}, shunts={5: (0, 10)}, shedding={"all": 30})},
    ],
    ids=lambda arguments: str(next(iter(arguments.values())))[:15],
)
def test_model_and_solver_choices_apply(batch, tmp_path, arguments):
    if arguments.get("solver") == "ipopt":
        pytest.importorskip("cyipopt")
    summary = batch(DATA / "base.m", sample=4, spread=0.03, **arguments)
    assert set(summary.status) == {"optimal"}
    assert_equals_single_solves(tmp_path / "out", DATA / "base.m", **arguments)
    assert ("tap" in table_of(tmp_path / "out", "branch")) == ("controls" in arguments)


def test_infeasible_scenarios_are_rows(batch, tmp_path):
    summary = batch("case30", "scenario,scale\na,1\nfar,9\nnear,1.3\nb,0.9\n")
    assert list(summary.status) == ["optimal", "infeasible", "infeasible", "optimal"]
    assert summary.objective["a"] == pytest.approx(576.8923, abs=1e-3)
    assert summary.objective[["far", "near"]].isna().all()
    assert "MW" in summary.message["far"]
    assert_equals_single_solves(tmp_path / "out", "case30")


class InThisThread(Executor):
    def submit(self, task):
        future = Future()
        future.set_result(task())
        return future


def test_the_model_is_built_once_and_solved_warm_on_one_thread(batch, tmp_path):
    threads = []

    def count(model):
        threads.append({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})

    batch("case14", sample=1, customize=count, out="one")
    builds = len(threads)
    with threadpoolctl.threadpool_limits(2):
        run_batch("case14", tmp_path / "out", sample=20, customize=count, executor=InThisThread())
    assert len(threads) == 2 * builds
    assert threads[-1] == {1}
    assert summary_of(tmp_path / "out").iterations.median() < solve_opf("case14").iterations


def cap(model):
    model.cap = pyo.Constraint(expr=model.pg[2] <= 0.5 * model.pd[5])


def bound_by_load(model):
    model.pg[2].setub(0.5 * model.pd[5])


def cap_by_value(model):
    model.cap = pyo.Constraint(expr=model.pg[2] <= 0.5 * model.pd[5].value)


def more_load(model):
    model.pd[4] = model.pd[4].value + 0.1


def lift_limits(model):
    model.flow_limit_from.deactivate()
    model.flow_limit_to.deactivate()
    model.pg[3].setlb(0)


@pytest.mark.parametrize(
    ("customize", "is_rebuilt"),
    [
        (cap, False),
        (bound_by_load, False),
        (lift_limits, False),
        (cap_by_value, True),
        (more_load, True),
    ],
)
def test_users_changes_count_in_every_scenario(batch, tmp_path, customize, is_rebuilt):
    case, warnings = DATA / "base.m", []
    rows = "scenario,scale\na,0.9\nb,1\nc,0.95\n"
    summary = batch(case, rows, customize=customize, on_warning=warnings.append)
    assert abs(summary.objective["b"] - solve_opf(case).objective) > 1
    assert any("built anew" in warning for warning in warnings) == is_rebuilt
    assert_equals_single_solves(tmp_path / "out", case, customize=customize)


@pytest.mark.parametrize("fault", ["stale loads", "user's constraint"])
def test_a_wrong_warm_answer_is_caught_and_solved_again(batch, tmp_path, monkeypatch, fault):
    case, solve = DATA / "base.m", Sweep.solve
    answers = []

    def wrong(sweep):
        model = sweep.nlp.pyomo_model()
        if fault == "stale loads":
            answers.append(solve(sweep))
            return answers[0]
        model.room = 9.0
        answers.append(solve(sweep))
        model.room = 0.3
        return answers[-1]

    def customize(model):
        model.room = pyo.Param(initialize=0.3, mutable=True)
        model.cap = pyo.Constraint(expr=model.pg[2] <= model.room)

    monkeypatch.setattr(Sweep, "solve", wrong)
    summary = batch(case, "scenario,scale\na,0.9\nb,1\n", customize=customize)
    assert len(answers) == 2
    assert set(summary.status) == {"optimal"}
    assert_equals_single_solves(tmp_path / "out", case, customize=customize)


def test_load_on_a_dead_island_is_not_ignored(batch):
    network = load_case(DATA / "islands.m")
    network.gen.status[3] = 0
    network.bus.pd[7] = network.bus.qd[7] = 0
    summary = batch(network, "scenario,pd:22\nnone,0\nsome,5\nagain,0\n")
    assert list(summary.status) == ["optimal", "infeasible", "optimal"]

    network.bus.pd[7] = 5
    summary = batch(network, "scenario,pd:22\nsome,5\nnone,0\n", out="other")
    assert list(summary.status) == ["infeasible", "optimal"]


def test_a_new_load_can_be_shed(batch, tmp_path):
    controls = Controls(shedding={"all": 100})
    summary = batch(DATA / "base.m", "scenario,pd:3\na,0\nb,900\n", controls=controls)
    assert set(summary.status) == {"optimal"}
    assert_equals_single_solves(tmp_path / "out", DATA / "base.m", controls=controls)


def test_outages(batch, tmp_path):
    summary = batch("case9", outages=True)
    split = summary[summary.status == "splits_network"]
    assert list(split.branch) == [1, 4, 7]  # each generator hangs on one transformer
    assert [message.rpartition("cuts off ")[2] for message in split.message] == [
        f"bus {number}" for number in (1, 3, 2)
    ]
    assert summary.loc["branch_2", ["from", "to", "status"]].tolist() == [4, 5, "optimal"]
    assert_equals_single_solves(tmp_path / "out", "case9")


def test_an_outage_drops_its_own_control_and_an_exception_is_a_row(batch):
    def limit(model):
        model.limit = pyo.Constraint(expr=model.p_from[3] <= 9)

    network = load_case("case9")
    network.branch.status[0] = 0
    network.bus.type[0], network.bus.type[1] = 4, 3
    network.branch = replace(network.branch, rate_a=0 * network.branch.rate_a)
    controls = Controls(taps={2: (0.9, 1.1)})
    summary = batch(network, outages=True, customize=limit, controls=controls)
    assert list(summary.branch) == list(range(2, 10))
    assert list(summary.index[summary.status == "error"]) == ["branch_3"]
    assert "KeyError" in summary.message["branch_3"]
    assert summary.status["branch_2"] == "optimal"


def test_the_sample_depends_on_the_seed_alone(batch, tmp_path, monkeypatch):
    monkeypatch.setattr("eciopf.models.studies.batch.folder._LARGEST_PART", 16)
    threads = batch("case9", sample=40, seed=7)
    run_batch("case9", tmp_path / "two", sample=30, seed=7, workers=2)
    batch("case9", sample=30, seed=8, out="other")
    loads, two, other = (table_of(tmp_path / name, "loads") for name in ("out", "two", "other"))
    pd.testing.assert_frame_equal(two, loads[: len(two)])
    assert not np.isin(other.pd[other.pd > 0], loads.pd).any()
    assert list(summary_of(tmp_path / "two").objective) == pytest.approx(
        list(threads.objective[:30]), rel=1e-5
    )

    names = [f"sample_{k}" for k in range(1, 41)]
    assert list(threads.index) == names
    assert list(table_of(tmp_path / "out", "gen").scenario) == list(np.repeat(names, 3))
    bus5 = loads[loads.id == 5]
    assert 0.81 <= bus5.pd.min() / 90 < 0.95 < 1.05 < bus5.pd.max() / 90 <= 1.21
    assert list(bus5.qd / bus5.pd) == pytest.approx([30 / 90] * 40)
    parts = sorted((tmp_path / "out" / "bus.parquet").iterdir())
    assert len(parts) == 3
    assert parquet.read_schema(parts[0]).metadata[b"eciopf_batch_format"] == b"1"


def test_threads_do_not_share_a_pivoting_factorisation(batch):
    summary = batch("case9", sample=12, options={"linear_solver": "pivoting"})
    assert set(summary.status) == {"optimal"}


def test_names_stay_text(batch, tmp_path):
    names = ["001", "1", "=1+1", "Zürich, 8 h", "1e3"]
    summary = batch("case9", "scenario,scale\n" + "".join(f'"{name}",1\n' for name in names))
    assert list(summary.index) == ["001", "1", "'=1+1", "Zürich, 8 h", "1e3"]
    assert list(table_of(tmp_path / "out", "bus").scenario.unique()) == names


def test_tables_are_readable_when_nothing_is_optimal(batch, tmp_path):
    batch("case9", "scenario,scale\na,50\n")
    assert table_of(tmp_path / "out", "bus").empty
    assert len(table_of(tmp_path / "out", "loads")) == 9


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--sample 0", "1 or more scenarios"),
        ("--sample 2 --seed -1", "seed"),
        ("--sample 2 --spread 10", "spread"),
        ("--outages --seed 1", "--sample only"),
        ("--outages --workers 0", "1 or more workers"),
        ("--outages --option tool=1", "did you mean 'tol'"),
        ("--outages --max-iter -1", "max_iter"),
        ("--outages --tap 99=0.9:1.1", "99"),
        ("--outages --with bad.py", "bad.py, line 2"),
        ("--loads missing.csv", "missing.csv"),
    ],
)
def test_bad_input_stops_before_any_work(tmp_path, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(tmp_path)
    Path("bad.py").write_text("def customize(model):\n    model.pg[99].fix(0)\n")
    assert main(["batch", "case9", "--out", "out", *flags.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_the_benchmark_prints_its_table(monkeypatch, capsys):
    from eciopf.scripts.batch import benchmark

    monkeypatch.setattr("sys.argv", ["", "--case=case9", "--scenarios=3", "--repeats=1"])
    benchmark.main()
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split("|") for line in lines if line.startswith("|")][2:]
    assert [int(row[-3]) for row in rows] == [3] * 5
    assert max(float(row[-2]) for row in rows) < 1e-5
