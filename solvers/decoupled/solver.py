"""D_ECI_OPF: PCIPA on an active and a voltage subproblem, alternating by their gaps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from eciopf.solvers.arrays import Floats, largest, sum_into
from eciopf.solvers.decoupled.newton import DecoupledKKT, SubproblemSystem
from eciopf.solvers.decoupled.partition import ACTIVE, SIDES, VOLTAGE, Partition
from eciopf.solvers.errors import OptionError
from eciopf.solvers.options import Options
from eciopf.solvers.pcipa.barrier import predictor_corrector, step_lengths
from eciopf.solvers.pcipa.descent import Descent
from eciopf.solvers.pcipa.line_search import free_move
from eciopf.solvers.pcipa.monitor import Step
from eciopf.solvers.pcipa.solver import Pcipa
from eciopf.solvers.problem.interface import NLP
from eciopf.solvers.problem.iterate import Iterate, stationarity

# Steps 1 and 2 set no limit, but a gap need not fall while the other side is held.
_MOST_REPEATS = 10


@dataclass(frozen=True)
class DecoupledOptions(Options):
    """Without ``krylov`` and ``local_frames`` the method is the paper's."""

    xi: float = 100.0
    krylov: bool = True
    local_frames: bool = True
    refresh_blocks: bool = False

    def __post_init__(self) -> None:
        if self.xi < 1:
            raise OptionError(f"option 'xi' must be 1 or more, not {self.xi:g}")


def decoupled_pcipa(nlp: NLP, partition: Partition) -> Pcipa:
    return Pcipa(nlp, partial(DecoupledKKT, partition=partition), AlternatingDescent)


class AlternatingDescent(Descent):
    """An iteration is one pass through Steps 1 to 4 of Section IV."""

    _options: DecoupledOptions
    kkt: DecoupledKKT
    _may_watch_limits = False  # the subproblems are laid out once

    def _advance(
        self, iterate: Iterate, gradient: Floats, idle: int
    ) -> tuple[Iterate, Step] | None:
        if not self._options.krylov:
            return self._alternate(iterate)
        if not self._schedule.is_held:
            self.kkt.follow(iterate)
            for side in (ACTIVE, VOLTAGE):
                iterate = self._catch_up(side, iterate)
            gradient = stationarity(self.problem, iterate)
        return super()._advance(iterate, gradient, idle)

    def _alternate(self, start: Iterate) -> tuple[Iterate, Step] | None:
        """Steps 1 and 2 to the letter: each side moves on its own."""
        self.kkt.counts["sweeps"] += 1
        iterate = start
        for side in (ACTIVE, VOLTAGE):
            if (advance := self._step_alone(side, iterate)) is None:
                return None
            iterate = self._catch_up(side, advance[0])
            step = advance[1]
        moved = largest(iterate.point.x - start.point.x)
        return iterate, step._replace(step_norm=moved)

    def _gaps(self, iterate: Iterate) -> Floats:
        """gapᵃ and gapᵛ."""
        return sum_into(self.kkt.slack_sides, iterate.w * iterate.z, len(SIDES))

    def _catch_up(self, side: int, iterate: Iterate) -> Iterate:
        """Repeat a subproblem while its gap is more than ξ times the other's."""
        for _ in range(_MOST_REPEATS):
            gaps = self._gaps(iterate)
            if not gaps[side] > self._options.xi * gaps[1 - side] > 0:
                break
            advance = self._step_alone(side, iterate)
            self.kkt.counts["repeats"] += 1
            if advance is None or advance[0].gap >= iterate.gap:
                self.problem.return_to(iterate.point)
                break
            iterate = advance[0]
        return iterate

    def _step_alone(self, side: int, iterate: Iterate) -> tuple[Iterate, Step] | None:
        """A predictor-corrector step of one subproblem, with its own μ and step lengths."""
        problem, options = self.problem, self._options
        problem.update_hessian(iterate.lam, iterate.z)
        self.kkt.follow(iterate)
        system = SubproblemSystem(self.kkt, iterate, stationarity(problem, iterate), side)
        if not system.factor(carefully=True):  # no residual is checked, so pivot
            return None
        proposal = predictor_corrector(system, options, self._schedule.least(iterate))
        direction = system.in_whole(proposal.direction)
        steps = step_lengths(iterate, direction, options.sigma)
        if (move := free_move(problem, iterate, direction, steps)) is None:
            return None
        return move.iterate, Step(
            proposal.predicted_gap,
            proposal.mu,
            move.primal,
            move.dual,
            largest(direction.x),
            system.delta,
            "alternating",
        )
