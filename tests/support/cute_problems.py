"""Hard problems of CUTE and of Hock and Schittkowski, written from their published formulas."""

import math

import pyomo.environ as pyo
from pyomo.environ import acos, cos, exp, sin
from scipy.optimize import brentq

FREE, POSITIVE = (None, None), (0, None)


def model_of(rule, starts, bounds=None):
    """The rule gives the objective, then the constraints."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(starts)), initialize=dict(enumerate(starts)))
    for x, limits in zip(m.x.values(), bounds or [FREE] * len(starts), strict=True):
        x.bounds = limits
    objective, *constraints = rule(*m.x.values())
    m.objective = pyo.Objective(expr=objective)
    m.c = pyo.Constraint(range(len(constraints)), rule=dict(enumerate(constraints)))
    return m


def cliff():
    return model_of(lambda x, y: [(0.01 * x - 0.03) ** 2 - x + y + exp(20 * (x - y))], [0, -1])


def humps():
    def rule(x, y):
        return [(sin(20 * x) * sin(20 * y)) ** 2 + 0.05 * (x**2 + y**2)]

    return model_of(rule, [-506.0, -506.2])


def csfi2():
    def rule(thickness, width, length, tons, speed):
        return [
            length,
            117.370892 * tons / (width * thickness) == speed,
            thickness**2 * speed / 48 == length,
            width / thickness <= 2,
            (200, thickness * width, 250),
        ]

    return model_of(rule, [0.5] * 5, [(7, None), POSITIVE, POSITIVE, (45, None), POSITIVE])


def s368(n=100):
    def rule(*x):
        return [sum(a**3 * b**3 - a**2 * b**4 for a in x for b in x)]

    return model_of(rule, [(k + 1) / (n + 1) for k in range(n)], [(0, 1)] * n)


def cresc4():
    """The crescent of least area that holds four points."""

    def rule(v, w, d, a, t, r):
        apart, outer, inner = a * d, d + r, a * d + r
        wide = acos(-(apart**2 - inner**2 + outer**2) / (2 * outer * apart))
        narrow = acos((apart**2 + inner**2 - outer**2) / (2 * inner * apart))
        points = [(1, 0), (0, 1), (0, -1), (0.5, 0)]
        return [
            outer**2 * wide - inner**2 * narrow + outer * apart * sin(wide),
            *(
                (v + apart * cos(t) - x) ** 2 + (w + apart * sin(t) - y) ** 2 - outer**2 <= 0
                for x, y in points
            ),
            *((v - x) ** 2 + (w - y) ** 2 - inner**2 >= 0 for x, y in points),
        ]

    bounds = [FREE, FREE, (1e-8, None), (1, None), (0, 6.2831852), (0.39, None)]
    return model_of(rule, [-40, 5, 1, 2, 1.5, 0.75], bounds)


def _heat_control(n):
    """Problems 88 to 92: heat a slab to a given profile in the least time."""
    roots = [
        brentq(lambda u: u * math.sin(u) - math.cos(u), k * math.pi, (k + 0.5) * math.pi)
        for k in range(30)
    ]

    def overlap(u, v):
        return math.sin(u + v) / (u + v) + (math.sin(u - v) / (u - v) if u != v else 1)

    def rule(*x):
        def mode(u):
            decay = [exp(-(u**2) * sum(y**2 for y in x[k:])) for k in range(n)]
            swings = decay[0] + sum(2 * (-1) ** k * decay[k] for k in range(1, n)) + (-1) ** n
            return -2 * math.sin(u) / (u + math.sin(u) * math.cos(u)) * swings

        modes = {u: mode(u) for u in roots}
        square = sum(
            a * sum(overlap(u, v) / 2 * b for v, b in modes.items()) for u, a in modes.items()
        )
        cross = sum(a * 2 * (math.sin(u) / u**3 - math.cos(u) / u**2) for u, a in modes.items())
        return [sum(y**2 for y in x), square - cross + 2 / 15 <= 1e-4]

    return model_of(rule, [0.5 * (-1) ** k for k in range(n)])


def hs089():
    return _heat_control(3)


def hs091():
    return _heat_control(5)


def hs109():
    a, b, c = 50.176, math.sin(0.25), math.cos(0.25)

    def rule(p1, p2, t1, t2, v1, v2, v3, q1, q2):
        def flow(f, own, *others):
            return sum(own * other * f(angle - 0.25) for other, angle in others)

        buses = [
            (v1, (v2, -t1), (v3, -t2)),
            (v2, (v1, t1), (v3, t1 - t2)),
            (v3, (v1, t2), (v2, t2 - t1)),
        ]
        return [
            3 * p1 + 1e-6 * p1**3 + 2 * p2 + 0.522074e-6 * p2**3,
            t2 - t1 + 0.55 >= 0,
            t1 - t2 + 0.55 >= 0,
            *(2250000 - p**2 - q**2 >= 0 for p, q in ((p1, q1), (p2, q2))),
            *(
                flow(sin, *bus) + 2 * b * bus[0] ** 2 + a * load == 0
                for bus, load in zip(buses, (400 - p1, 400 - p2, 881.779), strict=True)
            ),
            *(
                flow(cos, *bus) + (0.7533e-3 * a - 2 * c) * bus[0] ** 2 + a * supply == 0
                for bus, supply in zip(buses, (q1 - 200, q2 - 200, 22.938), strict=True)
            ),
        ]

    bounds = [POSITIVE] * 2 + [(-0.55, 0.55)] * 2 + [(196, 252)] * 3 + [(-400, 800)] * 2
    return model_of(rule, [0] * 9, bounds)


def chebyqad(n=50):
    def rule(*x):
        means = [sum(cos(k * acos(2 * y - 1)) for y in x) / n for k in range(1, n + 1)]
        exact = [0 if k % 2 else -1 / (k**2 - 1) for k in range(1, n + 1)]
        return [sum((mean - value) ** 2 for mean, value in zip(means, exact, strict=True))]

    return model_of(rule, [(k + 1) / (n + 1) for k in range(n)], [(0, 1)] * n)


def haldmads():
    """The best rational approximation of exp on [-1, 1]."""

    def rule(a, b, c, d, e, error):
        misses = [
            (a + b * y) / (1 + c * y + d * y**2 + e * y**3) - math.exp(y)
            for y in (k / 10 - 1 for k in range(21))
        ]
        return [error, *(sign * miss <= error for sign in (1, -1) for miss in misses)]

    return model_of(rule, [0.5, 0, 0, 0, 0, 0])


def bratu1d(n=1001):
    h = 1 / (n + 1)

    def rule(*x):
        pairs = list(zip((0, *x), (*x, 0), strict=True))
        source = sum((exp(b) - exp(a)) / (b - a) for a, b in pairs)
        return [sum(2 * (b**2 - a * b) / h for a, b in pairs[:-1]) - 6.8 * h * source]

    return model_of(rule, [-0.1 * h * k**2 for k in range(1, n + 1)])


def palmer1():
    """M. Palmer's energies of a molecule against an angle, which are symmetric about 0."""
    angles = [1.788963, 1.745329, 1.658063, 1.570796, 1.48353, 1.396263, 1.308997, 1.218612]
    angles += [1.134464, 1.047198, 0.872665, 0.698132, 0.523599, 0.349066, 0.174533]
    energies = [78.596218, 65.77963, 43.96947, 27.038816, 14.6126, 6.2614, 1.53833, 0.0]
    energies += [1.188045, 4.6841, 16.9321, 33.6988, 52.3664, 70.163, 83.4221]
    data = [*zip(angles, energies, strict=True)] * 2 + [(0.0, 88.3995)]

    def rule(a, b, c, d):
        return [sum((y - a * x**2 - b / (c + x**2 / d)) ** 2 for x, y in data)]

    return model_of(rule, [1] * 4, [FREE] + [(1e-5, None)] * 3)


def genrose(n=100):
    def rule(*x):
        return [1 + sum(100 * (x[i] - x[i - 1] ** 2) ** 2 + (x[i] - 1) ** 2 for i in range(1, n))]

    return model_of(rule, [(i + 1) / (n + 1) for i in range(n)])
