"""Loading nets and their JSON files: what is kept, what is refused, and what is never run."""

import copy
import json
import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pandapower_support import after_runpp, dc_line, everything, flexible, fresh, market, pp

from eciopf.cases import CaseError, load_case, pandapower_keys, save_case
from eciopf.cases.formats.pandapower import json_files
from eciopf.cases.formats.structs import struct_from_network
from eciopf.models import build_opf, solve_opf, solve_power_flow
from eciopf.scripts.main import main

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
MANUAL = Path(__file__).parents[4] / "docs" / "pandapower.md"


def saved(net, folder, edit=lambda entries: None):
    document = json.loads(pp.to_json(net))
    edit(document["_object"])
    (folder / "net.json").write_text(json.dumps(document))
    return folder / "net.json"


def assert_same_case(first, second):
    first, second = struct_from_network(first), struct_from_network(second)
    assert first.keys() == second.keys()
    for field, value in first.items():
        if isinstance(value, np.ndarray):
            np.testing.assert_allclose(value, second[field], rtol=1e-12, atol=1e-12, err_msg=field)
        else:
            assert value == second[field]


def test_loading_leaves_the_net_alone(caplog):
    net = everything()
    dc_line(net)
    net.shunt["vn_kv"] = np.nan  # pandapower's conversion fills this in
    before, keys = pp.to_json(net), set(net)
    for purpose in ("all", "opf", "power_flow"):
        load_case(net, purpose=purpose)
    assert (pp.to_json(net), set(net), net._ppc) == (before, keys, None)
    assert not caplog.records


def test_writing_changes_only_the_results():
    net = market()
    solve_opf(net).to_pandapower(net)
    assert net.res_cost > 0
    solve_power_flow(net).to_pandapower(net)
    assert "res_cost" not in net and "lam_p" not in net.res_bus
    for name in ("bus", "line", "gen", "ext_grid", "load", "poly_cost"):
        assert net[name].equals(market()[name])


def test_elements_are_found_by_their_index():
    net = everything()
    flexible(net, "storage", 52)
    keys, model = pandapower_keys(net), build_opf(net)
    network = load_case(net)
    assert keys == pandapower_keys(network)
    assert keys["bus"][19] == 19
    assert model.pg[keys["gen"][6]].ub == pytest.approx(0.9)
    assert model.pg[keys["storage"][23]].lb == pytest.approx(-0.2)
    assert list(keys["gen"]) == [6]
    row = keys["trafo3w_mv"][3] - 1
    ends = network.branch.from_bus[row], network.branch.to_bus[row]
    assert ends == (keys["trafo3w_star"][3], 54)
    assert network.branch.from_bus[keys["line"][13] - 1] == keys["line_from_end"][13]
    assert network.extra_fields["bus_name"][:2] == ["Bus 40", "Bus 7"]
    with pytest.raises(CaseError, match="not loaded from a pandapower net"):
        pandapower_keys("case9")


def test_a_table_of_costs_replaces_the_nets_own():
    pandas = pytest.importorskip("pandas")
    net = market()
    net.poly_cost = net.poly_cost.iloc[:0]
    network = load_case(net, costs=pandas.DataFrame({"bus": [40, 19], "c1": [20, 45]}))
    assert not network.warnings
    assert solve_opf(network).cost == pytest.approx(solve_opf(market()).cost)


def put(table, index, column, value):
    def change(net):
        net[table].loc[index, column] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, 7, 1, -10, 1, 90, index=4), "svc 4: FACTS devices are not"),
        (put("load", 8, "bus", 99), "load 8: bus is not in the bus table"),
        (put("load", 1, "p_mw", np.nan), "load 1: p_mw must be a finite number"),
        (put("line", 5, "x_ohm_per_km", np.nan), "market, line 5: .*BR_X is NaN"),
        (put("gen", 6, "min_p_mw", 100), "market, gen 6: .*PMAX 90 is below PMIN 100"),
        (put("ext_grid", 0, "in_service", False), "no ext_grid, and no gen with slack=True"),
        (put("poly_cost", 0, "et", "line"), "poly_cost 0: et is 'line'"),
        (lambda net: setattr(net.load, "index", [1, 1]), "load 1: the index is used twice"),
        (lambda net: net.line.pop("length_km"), "cannot be converted .*length_km"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "temperature-dependent"),
        (
            lambda net: pp.create_pwl_cost(net, 6, "gen", [[0, 9, 1]], check=False),
            "gen 6 has more than one cost of P",
        ),
        (
            lambda net: pp.create_pwl_cost(net, 6, "gen", [[0, 1, 1], [2, 3, 2]], "q", check=False),
            "pwl_cost 0: each segment must start where",
        ),
        (
            lambda net: pp.create_poly_cost(net, dc_line(net), "dcline", 0, cq1_eur_per_mvar=1),
            "dcline 0: a DC line's reactive cost",
        ),
    ],
)
def test_a_refusal_names_the_element(change, message):
    net = market()
    change(net)
    with pytest.raises(CaseError, match=message):
        load_case(net)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.line.drop(5, inplace=True), "line 5 is only in the solution"),
        (put("line", 2, "to_bus", 3), "line 2 is connected differently"),
        (put("line", 2, "in_service", False), "line 2 is connected differently"),
    ],
)
def test_results_do_not_go_to_another_net(change, message):
    net = market()
    flow = solve_power_flow(net)
    change(net)
    with pytest.raises(CaseError, match=message):
        flow.to_pandapower(net)
    assert net.res_bus.empty


def test_only_a_solved_net_has_results_to_write():
    net = market()
    with pytest.raises(CaseError, match="not loaded from a pandapower net"):
        solve_power_flow("case9").to_pandapower(net)
    with pytest.raises(TypeError, match="needs a pandapowerNet"):
        solve_power_flow(net).to_pandapower("net.json")
    with pytest.raises(CaseError, match="no results to write"):
        solve_opf(net, options={"max_iter": 1}).to_pandapower(net)
    net.load["p_mw"] *= 100
    with pytest.raises(CaseError, match="no results to write"):
        solve_power_flow(net).to_pandapower(net)


def test_a_file_reads_like_its_net(tmp_path):
    net = everything()
    net.sn_mva = np.int64(10)
    points = [(np.float64(0), np.int64(5), 2.5), (5, 20, 3)]
    pp.create_pwl_cost(net, flexible(net, "sgen", 52), "sgen", points)
    pp.set_user_pf_options(net, trafo_model="pi", neglect_open_switch_branches=np.False_)
    pp.control.DiscreteTapControl(net, 4, 0.99, 1.01)
    from_file, direct = load_case(saved(net, tmp_path)), load_case(net)
    assert_same_case(from_file, direct)
    assert from_file.warnings == direct.warnings
    assert "controller 0 acts only in a power flow with --controls" in direct.warnings


def test_a_file_keeps_capability_curves_and_tap_tables(tmp_path):
    pandas = pytest.importorskip("pandas")
    net = everything()
    net["q_capability_curve_table"] = pandas.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 60], "q_min_mvar": -9.0, "q_max_mvar": [30, 10]}
    )
    curve = ["id_q_capability_characteristic", "curve_style", "reactive_capability_curve"]
    net.gen.loc[6, curve] = 0, "straightLineYValues", True
    pp.control.util.auxiliary.create_q_capability_characteristics_object(net)
    step = {"id_characteristic": 0, "step": -2, "voltage_ratio": 0.96, "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pandas.DataFrame(
        [step | {"vk_percent": 9.0, "vkr_percent": 0.4}]
    )
    net.trafo.loc[4, ["tap_dependency_table", "id_characteristic_table"]] = True, 0
    network = load_case(saved(net, tmp_path), purpose="opf")
    assert_same_case(network, load_case(net, purpose="opf"))
    keys = pandapower_keys(network)
    assert network.gen.qmax[keys["gen"][6] - 1] == pytest.approx(20)
    assert network.branch.tap[keys["trafo"][4] - 1] == pytest.approx(0.96)


def test_a_file_of_an_older_format_is_converted():
    path = Path(pp.__file__).parent / "networks" / "power_system_test_case_jsons" / "case14.json"
    assert_same_case(load_case(path), load_case(pp.from_json(str(path))))


def test_nothing_that_a_file_names_is_imported_or_read(tmp_path, monkeypatch):
    (tmp_path / "named_in_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_in_the_file", "_class": "Thing", "_object": "{}"}

    def name_it_everywhere(entries):
        entries.update(mine=thing, name=thing, user_pf_options={"other": thing})
        table = json.loads(entries["bus"]["_object"])
        table["data"][0][table["columns"].index("name")] = thing
        entries["bus"].update(_object=json.dumps(table), _module="named_in_the_file")

    assert len(load_case(saved(market(), tmp_path, name_it_everywhere)).bus) == 4
    assert "named_in_the_file" not in sys.modules

    # pandapower's loader takes a table's text for a path, if it looks like one.
    (other := tmp_path / "other.json").write_text(market().load.to_json(orient="split"))
    with pytest.raises(CaseError, match="the table load is not valid JSON"):
        load_case(saved(market(), tmp_path, lambda net: net["load"].update(_object=str(other))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "bus": []}', "must be a pandapower net"),
        ('{"_class": "pandapowerNet", "_obj', "not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=["result", "truncated", "nested"],
)
def test_other_json_is_refused(text, message, tmp_path):
    (tmp_path / "x.json").write_text(text)
    with pytest.raises(CaseError, match=message):
        load_case(tmp_path / "x.json")


def test_a_table_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(json_files, "MAX_ROWS", 3)
    with pytest.raises(CaseError, match="the table bus passes the limit of 3 rows"):
        load_case(saved(market(), tmp_path))


def test_seeded_damage_gives_a_network_or_a_case_error(tmp_path):
    rng, document = random.Random(5), json.loads(pp.to_json(market()))
    outcomes = set()
    for _ in range(8):
        damaged = copy.deepcopy(document)
        entry = damaged["_object"][rng.choice(["bus", "line", "gen", "load", "poly_cost"])]
        table = json.loads(entry["_object"])
        cells = rng.choice([*table["data"], table["index"], table["columns"]])
        cells[rng.randrange(len(cells))] = rng.choice([None, "x", -1, 1e300, [], {}, True])
        entry["_object"] = json.dumps(table)
        (tmp_path / "net.json").write_text(json.dumps(damaged))
        try:
            outcomes.add(type(load_case(tmp_path / "net.json", purpose="opf")).__name__)
        except CaseError:
            outcomes.add("CaseError")
    assert outcomes == {"Network", "CaseError"}


def test_the_commands_take_a_file(tmp_path, capsys):
    net = market()
    path = str(saved(net, tmp_path))
    assert main(["pf", path, "--json", "-"]) == 0
    buses = json.loads(capsys.readouterr().out)["bus"]
    assert [bus["vm"] for bus in buses] == pytest.approx(after_runpp(net).res_bus.vm_pu.tolist())
    assert main(["solve", path]) == 0
    assert "line 9" in capsys.readouterr().out


def test_a_saved_case_still_writes_to_its_net(tmp_path):
    net = everything()
    flexible(net, "sgen", 19)
    save_case(load_case(net), tmp_path / "case.xlsx")
    expected = after_runpp(net).res_gen.to_numpy()
    solve_power_flow(tmp_path / "case.xlsx").to_pandapower(net)
    assert net.res_gen.to_numpy() == pytest.approx(expected, abs=1e-4)


def test_other_cases_do_not_import_pandapower():
    program = "import sys, eciopf.cases as c; c.load_case('case9'); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_the_examples_of_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    networks = pytest.importorskip("pandapower.networks")
    monkeypatch.setattr(networks, "case30", fresh(networks.case30))
    examples = re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    for example in examples:
        names = {}
        exec(example, names)
        assert names["net"].converged or names["net"].OPF_converged
