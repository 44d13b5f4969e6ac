"""The numbers that Lin, Huang and Zhan print in Section V."""

from __future__ import annotations

ECI, DECOUPLED, POLAR, NEWTON = "ECI_OPF", "D_ECI_OPF", "P_OPF", "NR_OPF"

CITATION = (
    "W.-M. Lin, C.-H. Huang and T.-S. Zhan, “A Hybrid Current-Power Optimal Power Flow "
    "Technique”, IEEE Transactions on Power Systems, DOI 10.1109/TPWRS.2007.913301"
)
CASES = ("case9", "case14", "case30", "case57", "case118", "case300")
COST_OF_CASE30 = 775.39


def _by_case(*values: float) -> dict[str, float]:
    return dict(zip(CASES, values, strict=True))


# Table I: buses, generators, branches; then variables and constraints of ECI_OPF and of NR_OPF.
SIZES = {
    "case9": (9, 3, 9, 24, 66, 23, 66),
    "case14": (14, 5, 20, 38, 116, 37, 116),
    "case30": (30, 6, 41, 72, 226, 71, 226),
    "case57": (57, 7, 80, 128, 416, 127, 416),
    "case118": (118, 54, 186, 344, 1060, 343, 1060),
    "case300": (300, 69, 411, 738, 2298, 737, 2298),
}

# Table II, by method and type of start. It gives NR_OPF one column, which stands here as type 1.
ITERATIONS = {
    (ECI, 1): _by_case(8, 8, 9, 10, 12, 16),
    (ECI, 2): _by_case(8, 7, 7, 8, 11, 14),
    (DECOUPLED, 1): _by_case(15, 16, 16, 19, 21, 24),
    (DECOUPLED, 2): _by_case(15, 15, 15, 17, 19, 22),
    (NEWTON, 1): _by_case(14, 15, 15, 17, 19, 22),
}
SECONDS = {
    (ECI, 1): _by_case(0.08, 0.18, 0.86, 1.97, 6.39, 40.8),
    (ECI, 2): _by_case(0.08, 0.16, 0.67, 1.64, 5.95, 38.23),
    (DECOUPLED, 1): _by_case(0.07, 0.10, 0.71, 1.71, 5.79, 33.2),
    (DECOUPLED, 2): _by_case(0.07, 0.09, 0.58, 1.52, 5.17, 30.74),
    (NEWTON, 1): _by_case(0.58, 1.17, 4.88, 14.47, 55.06, 362.25),
}

# Table III: iterations, seconds and nonzeros on the 30-bus system.
COORDINATES = {DECOUPLED: (16, 0.71, 1437), ECI: (9, 0.86, 2598), POLAR: (12, 2.20, 4026)}

# Table IV: iterations and cost by the factor S, and the range of S that reaches the optimum.
SCALED_STARTS = {
    ECI: {
        0.6: (19, 778.51),
        0.7: (8, 775.39),
        1.0: (9, 775.39),
        3.3: (10, 775.39),
        3.4: (11, 775.48),
    },
    DECOUPLED: {
        0.8: (21, 780.28),
        0.9: (15, 775.39),
        1.0: (16, 775.39),
        1.8: (18, 775.39),
        1.9: (20, 776.24),
    },
}
SAFE_SCALES = {ECI: (0.67, 3.35), DECOUPLED: (0.87, 1.86)}
