"""What the releases stored still opens, and what they offered is still there."""

import gzip
import importlib
import inspect
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from opf_support import DATA, FORMULATIONS

from eciopf.cases import load_case, save_case
from eciopf.models import (
    Controls,
    build_opf,
    read_solution,
    solve_opf,
    solve_power_flow,
    solve_schedule,
    solve_secure_opf,
)
from eciopf.scripts.batch import run_batch
from eciopf.scripts.main import main
from eciopf.scripts.report import write_report

RELEASED = DATA / "released"
SECOND = RELEASED / "2e3a52c"
SURFACES = [json.loads((f / "surface.json").read_text("utf-8")) for f in (RELEASED, SECOND)]
CONTROLS = Controls(taps={"all": (0.9, 1.1)}, shunts={3: (-10, 30)}, shedding={"all": 1000})
MATPOWER = json.loads((DATA / "expected.json").read_text())


def unpickled(name):
    return pickle.loads(gzip.decompress((RELEASED / f"{name}.pickle.gz").read_bytes()))


def stored(name):
    return json.loads((RELEASED / f"{name}.json").read_text(encoding="utf-8"))


def assert_holds(new, old, values=True):
    """Every key of the old document is in the new one, which may have more."""
    if isinstance(old, dict):
        for key, item in old.items():
            assert_holds(new[key], item, values)
    elif isinstance(old, list) and values:
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    elif isinstance(old, list) and old and new:
        assert_holds(new[0], old[0], values)
    elif values:
        assert new == old


def surface(part):
    return [item for release in SURFACES for item in release[part].items()]


def spelled(parameter):
    text, default = f"{parameter.kind.name} {parameter.name}", parameter.default
    if default is parameter.empty:
        return text
    return f"{text}={default!r}" if isinstance(default, str | int | float | None) else f"{text}=…"


@pytest.mark.parametrize(("path", "then"), surface("names"))
def test_public_names_take_the_same_calls(path, then):
    package, _, name = path.rpartition(".")
    module = importlib.import_module(package)
    assert name in module.__all__
    item = getattr(module, name)
    assert all(hasattr(item, member) for member in then.get("members", ()))
    if then["parameters"]:
        now = list(map(spelled, inspect.signature(item).parameters.values()))
        positional = [text for text in then["parameters"] if text.startswith("POSITIONAL")]
        # An argument that was required may have gained a default.
        now = [
            text.partition("=")[0] if text.partition("=")[0] in positional else text for text in now
        ]
        assert now[: len(positional)] == positional
        assert set(then["parameters"]) <= set(now)
        assert all("=" in text or "VAR_" in text for text in set(now) - set(then["parameters"]))


@pytest.mark.parametrize(("command", "flags"), surface("flags"))
def test_commands_keep_their_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())


@pytest.mark.parametrize(("formulation", "names"), surface("components"))
def test_models_keep_their_components(formulation, names):
    model = build_opf(DATA / "dc_line.m", formulation=formulation)
    assert [name for name in names if model.component(name) is None] == []


def test_results_keep_their_json_keys():
    model = build_opf(DATA / "transformers.m", controls=CONTROLS)
    model.cap = pyo.Constraint(expr=model.pg[1] <= 1.0)
    assert_holds(solve_opf(model).to_dict(), stored("solution"), values=False)
    assert_holds(solve_power_flow(DATA / "dc_line.m").to_dict(), stored("power_flow"), values=False)


def test_pickled_networks_solve_and_save(tmp_path):
    network = unpickled("network")
    assert solve_opf(network).objective == pytest.approx(MATPOWER["dc_line"]["objective"], 1e-6)
    assert solve_power_flow(network.copy()).converged
    save_case(unpickled("network_case14"), tmp_path / "case14.m")
    assert solve_opf(tmp_path / "case14.m").objective == pytest.approx(8081.5251, 1e-6)


@pytest.mark.parametrize("solver", ["pcipa", "pcipa-decoupled"])
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_pickled_models_are_read_and_solved_again(formulation, solver):
    model, then = unpickled(f"model_{formulation}"), stored("solution")
    prices = [bus["lmp_p"] for bus in then["bus"]]
    assert read_solution(model).bus["lmp_p"] == pytest.approx(prices, rel=1e-4)
    assert model.vm[1].value == pytest.approx(then["bus"][0]["vm"])
    again = solve_opf(model.clone(), solver)
    assert again.optimal
    assert again.objective == pytest.approx(then["objective"], rel=1e-6)


def test_a_pickled_solution_is_whole(tmp_path):
    solution = unpickled("solution")
    assert_holds(solution.to_dict(), stored("solution"))
    assert "optimal" in str(solution)
    assert "optimal" in solution._repr_html_()
    assert len(solution.to_pandas()["history"]) == solution.iterations + 1
    assert np.array_equal(solution.to_network().gen.pg, solution.gen["pg"])
    write_report(solution, tmp_path / "page.html")
    assert "optimal" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_pickled_power_flow_and_comparison_are_whole():
    flow, comparison = unpickled("power_flow"), unpickled("comparison")
    assert_holds(flow.to_dict(), stored("power_flow"))
    assert "converged" in str(flow)
    assert np.array_equal(flow.to_network().bus.vm, flow.bus["vm"])
    assert json.dumps(comparison.to_dict(), allow_nan=False)
    assert comparison.verdict in str(comparison)


@pytest.mark.parametrize("name", ["saved.m", "saved.mat", "saved.xlsx", "saved_csv"])
def test_saved_cases_open(name):
    solution = solve_opf(load_case(RELEASED / name))
    assert solution.objective == pytest.approx(MATPOWER["dc_line"]["objective"], rel=1e-6)


def test_a_half_finished_batch_resumes(tmp_path):
    folder = Path(shutil.copytree(RELEASED / "batch", tmp_path / "batch"))
    before = pd.read_csv(folder / "summary.csv")
    job = {"sample": 24, "workers": 1, "controls": Controls(shunts={5: (-10, 30)})}
    result = run_batch("case9", folder, customize=RELEASED / "cap.py", **job)
    assert (result.resumed, result.counts) == (len(before), {"optimal": 24})
    run_batch("case9", tmp_path / "new", customize=RELEASED / "cap.py", **job)
    for table, column in (("bus", "lmp_p"), ("gen", "pg")):
        resumed, new = (pd.read_parquet(f / f"{table}.parquet") for f in (folder, tmp_path / "new"))
        assert list(resumed[column]) == pytest.approx(list(new[column]), rel=1e-3)


def test_a_bench_folder_is_extended(tmp_path):
    folder = Path(shutil.copytree(RELEASED / "bench", tmp_path / "bench"))
    assert main(["bench", "case14", "--out", str(folder)]) == 0
    assert list(pd.read_csv(folder / "results.csv")["case"]) == ["case9", "case14"]


@pytest.mark.parametrize("name", ["raw", "pandapower"])
def test_pickled_networks_of_other_formats_keep_their_optimum(name, tmp_path):
    network, objective = unpickled(f"2e3a52c/network_{name}"), stored("2e3a52c/objectives")[name]
    assert solve_opf(network).objective == pytest.approx(objective, rel=1e-6)
    assert solve_power_flow(network).converged and repr(network)
    save_case(network.copy(), tmp_path / "case.xlsx")
    assert solve_opf(tmp_path / "case.xlsx").objective == pytest.approx(objective, rel=1e-6)


@pytest.mark.parametrize("name", ["saved.m", "saved.mat", "saved.xlsx", "saved_csv"])
def test_saved_cases_with_optional_columns_open(name):
    objective = stored("2e3a52c/objectives")[name]
    assert solve_opf(SECOND / name).objective == pytest.approx(objective, rel=1e-6)


@pytest.mark.parametrize("name", ["secure", "schedule", "solution_pandapower"])
def test_pickled_results_of_the_second_release_are_whole(name, tmp_path):
    result = unpickled(f"2e3a52c/{name}")
    assert_holds(result.to_dict(), stored(f"2e3a52c/{name}"))
    assert "optimal" in str(result)
    write_report(result, tmp_path / "page.html")
    assert "optimal" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_pickled_study_still_gives_its_states_and_series():
    after = unpickled("2e3a52c/secure").after("branch_2")
    assert after.branch["pf"][1] == 0 and after.max_violation < 1e-6
    assert unpickled("2e3a52c/schedule").series("gen", "pg").shape == (2, 3)


def test_studies_keep_their_json_keys_and_their_optimum(tmp_path):
    (tmp_path / "day.csv").write_text("period,hours,scale\nnight,8,0.6\nday,16,1.0\n")
    (tmp_path / "units.csv").write_text("bus,power_mw,energy_mwh,initial_mwh\n5,15,60,20\n")
    results = {
        "secure": solve_secure_opf("case9", redispatch=0.3),
        "schedule": solve_schedule("case9", tmp_path / "day.csv", tmp_path / "units.csv", 0.05),
    }
    for name, result in results.items():
        then = stored(f"2e3a52c/{name}")
        assert_holds(result.to_dict(), then, values=False)
        assert result.objective == pytest.approx(then["objective"], rel=1e-6)


def test_pickled_blocks_still_offer_their_components():
    model = unpickled("2e3a52c/model_blocks")
    before = pyo.value(model.objective)
    assert model.hour[1].vm[5].ub == 1.06
    model.hour[2].vm[5].setub(1.06)
    pyo.SolverFactory("pcipa").solve(model)
    first, second = map(read_solution, model.hour.values())
    assert second.optimal and second.cost == pytest.approx(first.cost, rel=1e-6)
    assert pyo.value(model.objective) > before


def test_a_batch_of_a_psse_case_is_seen_as_finished(tmp_path):
    folder = Path(shutil.copytree(SECOND / "batch", tmp_path / "batch"))
    result = run_batch(unpickled("2e3a52c/network_raw"), folder, sample=6, workers=1)
    assert result.resumed == 6
