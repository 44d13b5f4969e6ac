"""Made-up pandapower nets, and the comparison of two nets' results."""

import copy
import functools

import numpy as np
import pytest

pp = pytest.importorskip("pandapower")

OVERHEAD, CABLE = "149-AL1/24-ST1A 110.0", "NA2XS2Y 1x240 RM/25 12/20 kV"
# runopp stops at 1e-6 by default, which leaves its dispatch too rough to compare.
TIGHT = dict.fromkeys(("PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL", "OPF_VIOLATION"), 1e-9)


def fresh(build):
    """Build once, since pandapower creates elements slowly, and hand out copies."""
    cached = functools.cache(build)
    return functools.wraps(build)(lambda: copy.deepcopy(cached()))


@fresh
def market():
    """A meshed 110 kV net with a congested line, and indices that are neither sorted nor dense."""
    net = pp.create_empty_network(name="market", sn_mva=100)
    for index in (40, 7, 19, 3):
        pp.create_bus(net, 110, index=index, min_vm_pu=0.95, max_vm_pu=1.05, name=f"Bus {index}")
    for index, (start, end) in {9: (40, 7), 2: (7, 19), 5: (19, 3), 30: (3, 40)}.items():
        pp.create_line(net, start, end, 20, OVERHEAD, index=index, max_loading_percent=55)
    pp.create_ext_grid(net, 40, 1.02, min_p_mw=-200, max_p_mw=200, min_q_mvar=-99, max_q_mvar=99)
    limits = {"min_p_mw": 0, "max_p_mw": 90, "min_q_mvar": -40, "max_q_mvar": 40}
    pp.create_gen(net, 19, 30, 1.01, index=6, controllable=True, **limits)
    pp.create_load(net, 7, 90, 20, index=8)
    pp.create_load(net, 3, 40, 10, index=1, scaling=0.8)
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    pp.create_poly_cost(net, 6, "gen", 45)
    return net


@fresh
def everything():
    """Each supported element and kind of switch, in service and out of it."""
    net = market()
    for index, kv in {50: 20, 51: 20, 52: 20, 53: 20, 54: 20, 60: 10, 61: 10, 70: 110}.items():
        pp.create_bus(net, kv, index=index, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_bus(net, 20, index=80, in_service=False)
    pp.create_bus(net, 20, index=81)  # no branch reaches it
    pp.create_transformer(net, 3, 50, "25 MVA 110/20 kV", index=4, tap_pos=-2)
    pp.create_transformer(net, 7, 50, "25 MVA 110/20 kV", index=1)
    pp.create_transformer(net, 7, 50, "25 MVA 110/20 kV", index=2, in_service=False)
    for index in (3, 0):
        pp.create_transformer3w(net, 19, 54, 60, "63/25/38 MVA 110/20/10 kV", index=index)
    pp.create_line(net, 51, 52, 2, CABLE, index=11, parallel=2, df=0.8)
    pp.create_line(net, 52, 53, 3, CABLE, index=12)
    pp.create_line(net, 53, 50, 3, CABLE, index=13)
    pp.create_line(net, 53, 80, 3, CABLE, index=14)
    pp.create_line(net, 51, 53, 3, CABLE, index=15, in_service=False)
    pp.create_line(net, 51, 53, 3, CABLE, index=16)
    switches = [
        (50, 51, "b", True),
        (51, 50, "b", True),
        (52, 53, "b", False),
        (53, 80, "b", True),
        (53, 13, "l", False),
        (52, 12, "l", True),
        (51, 16, "l", False),
        (53, 16, "l", False),
        (50, 1, "t", False),
        (3, 4, "t", True),
        (60, 0, "t3", False),
        (54, 3, "t3", True),
    ]
    for number, switch in enumerate(switches):
        pp.create_switch(net, *switch, index=100 - 3 * number, in_ka=1.0)
    pp.create_switch(net, 60, 61, "b", z_ohm=0.05, index=2)
    pp.create_impedance(
        net, 19, 70, 0.01, 0.05, 100, rtf_pu=0.012, xtf_pu=0.06, gf_pu=0.001, bt_pu=0.01, index=5
    )
    for bus in (51, 53, 54, 61, 80, 81):
        pp.create_load(net, bus, 2, 0.5)
    pp.create_load(net, 52, 50, 5, in_service=False)
    pp.create_sgen(net, 52, 3, 0.4, scaling=0.5, index=7)
    pp.create_storage(net, 53, 0.7, 5, q_mvar=0.1, index=2)
    pp.create_motor(net, 61, 1.5, 0.85, efficiency_percent=92, loading_percent=80, index=9)
    pp.create_shunt(net, 50, -1.0, p_mw=0.01, vn_kv=21, step=2, max_step=3, index=3)
    pp.create_ward(net, 70, 2, 1, 0.5, 0.3, index=4)
    pp.create_xward(net, 70, 1, 0.5, 0.2, 0.1, 5, 60, 1.0, index=6)
    pp.create_xward(net, 7, 1, 0.5, 0.2, 0.1, 5, 60, 1.0, index=2, in_service=False)
    pp.create_gen(net, 81, 1, index=1)
    pp.create_gen(net, 7, 10, index=3, in_service=False)
    return net


def flexible(net, kind, bus, lower=0.0, upper=20.0, **more):
    """Add a controllable sgen, load or storage unit, and return its index."""
    limits = {"min_p_mw": lower, "max_p_mw": upper, "min_q_mvar": 0, "max_q_mvar": 5} | more
    size = {"max_e_mwh": 50} if kind == "storage" else {}
    create = getattr(pp, f"create_{kind}")
    return create(net, bus, 4, q_mvar=1, controllable=True, index=23, **size, **limits)


def dc_line(net, p_mw=10.0, loss_percent=2.0, **more):
    limits = {f"min_q_{end}_mvar": -10 for end in ("from", "to")}
    limits |= {"max_q_from_mvar": 12, "max_q_to_mvar": 8, "max_p_mw": 25} | more
    net.sn_mva = 1  # on any other base, runopp misreads loss_mw
    ends = (3, 7) if p_mw > 0 else (7, 3)
    return pp.create_dcline(net, *ends, p_mw, loss_percent, 0.3, 1.0, 1.0, **limits)


def after_runpp(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(
        net, numba=False, lightsim2grid=False, tolerance_mva=1e-10, max_iteration=30, **options
    )
    return net


def after_runopp(net):
    net = copy.deepcopy(net)
    pp.runopp(net, numba=False, **TIGHT)
    return net


def assert_same_results(ours, theirs, tolerance):
    """Every cell of every result table, with NaN in the same places, and the flags."""
    for name in (name for name in theirs if name.startswith("res_") and name != "res_cost"):
        assert list(ours[name].columns) == list(theirs[name].columns), name
        assert list(ours[name].index) == list(theirs[name].index), name
        for column in theirs[name]:
            first, second = (net[name][column].to_numpy(dtype=float) for net in (ours, theirs))
            np.testing.assert_allclose(
                first, second, rtol=tolerance, atol=tolerance, err_msg=f"{name}.{column}"
            )
    assert (ours.converged, ours.OPF_converged) == (theirs.converged, theirs.OPF_converged)
    assert ours.get("res_cost", -1) == pytest.approx(theirs.get("res_cost", -1), rel=1e-6)
