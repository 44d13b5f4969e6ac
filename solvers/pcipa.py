from __future__ import annotations
import time
import numpy as np
from eciopf.solvers.knobs import K
from eciopf.solvers.arrays import largest
from eciopf.solvers.problem import Problem
from eciopf.solvers.kkt import CoupledKKT
from eciopf.solvers.newton import *
from eciopf.solvers.barrier import *
from eciopf.solvers.start import *
from eciopf.solvers.result import *

def solve(nlp, options, verbose=False):
    problem = Problem(nlp); kkt = CoupledKKT(problem); kkt.reset(K("piv", False))
    x = inside_bounds(problem, nlp.init_primals(), K("push", 0.1))
    problem.evaluate(x); problem.update_derivatives(); problem.choose_scales()
    it = cold_iterate(problem, problem.evaluate(x), options); problem.update_derivatives()
    status = Status.ITERATION_LIMIT; ap=ad=mu=dl=dx=0
    for k in range(K("maxit", 150)):
        grad = stationarity(problem, it); err = optimality_errors(problem, it, grad)
        if verbose: print(f"{k:3d} {it.point.f/problem.objective_scale:14.7e} p {err[0]:8.1e} th {it.infeasibility:8.1e} d {err[1]:8.1e} c {err[2]:8.1e} avg {it.mean_gap:8.1e} mu {mu:8.1e} a {ap:.3f} {ad:.3f} dx {dx:.1e} reg {dl:.0e} lam {largest(it.lam):.0e} {'P' if kkt._pivoting else ''}")
        if max(err) <= options.tol: status = Status.OPTIMAL; break
        problem.update_hessian(it.lam, it.z)
        system = NewtonSystem(problem, kkt, it, grad)
        least = K("least", 0.1) * options.tol * min(1.0, (problem.objective_scale + abs(it.point.f)) / max(len(it.w), 1))
        least = max(least, min(it.mean_gap*K("mukeep",0.0), K("muinf", 0.0) * max(err[:2])))
        for careful in (False, True):
            if not system.factor(careful): return Result(Status.NUMERICAL_FAILURE, "", x, 0, 0, 0, k, [], kkt.statistics)
            prop = predictor_corrector(system, options, least)
            d, e = system.refine(prop.direction, options.tol)
            if e <= K("accept", 10) or not kkt.can_be_more_careful(): break
        mu = prop.mu; dl = system.delta
        sig = min(options.sigma, max(K("sig", 0.99995), 1 - it.mean_gap))
        ap, ad = step_lengths(it, d, sig)
        dx = largest(d.x)
        for _ in range(30):
            pt = problem.evaluate(it.point.x + ap * d.x)
            new = Iterate(pt, it.lam + (ap if K("lamp", 0) else ad) * d.lam, it.w + ap * d.w, it.z + ad * d.z)
            if pt.is_finite() and new.infeasibility < K("grow", 1e9) * max(it.infeasibility, K("thf", 1.0)): break
            ap /= 2
        if K("reset", 0):
            new = Iterate(pt, new.lam, np.where(-pt.h > new.w / K("reset",0), -pt.h, new.w), new.z)
        it = new; problem.update_derivatives()
    return Result(status, "", it.point.x, it.point.f / problem.objective_scale, 0, 0, k, [], kkt.statistics)
