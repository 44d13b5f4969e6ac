"""What may change after an outage, and which limits hold then."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.files import PathLike
from eciopf.cases.formats.psse.participation import read_inl
from eciopf.cases.network import Floats
from eciopf.cases.network.elements import flexible_loads, internal_buses
from eciopf.cases.network.limits import emergency_ratings, ratings, voltage_limits
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec
from eciopf.models.power_flow.participation import RULES, Participation, slack_weights

DEFAULT_REDISPATCH, DEFAULT_RATING = 0.1, 1.0
_RATING_COLUMNS = ("rate_a", "rate_b", "rate_c")
# No voltage limit lies this high, so such a number was meant in percent or in kV.
_IMPLAUSIBLE_VOLTAGE = 10
EmergencyVoltage: TypeAlias = Sequence[float] | str | None


class Settings(NamedTuple):
    """The arguments of ``solve_secure_opf`` that make the rules, as the user gave them."""

    redispatch: float
    emergency_rating: float | str
    participation: Participation | PathLike
    preventive: bool
    penalty: float | None
    emergency_voltage: EmergencyVoltage


@dataclass(frozen=True, eq=False)
class Rules:
    """``band`` is how far each unit may move, in p.u., and ``ratings`` replace RATE_A.

    ``weights`` are the participation factors by which units respond when nobody acts. They stop at
    their limits, unless ``redispatch`` is 0 and the study is not ``preventive``. Such a study
    ``frees_converters`` if it has any: their Q may then be chosen after an outage.
    """

    redispatch: float
    emergency_rating: float | str
    band: Floats
    ratings: Floats
    weights: Floats
    flow_limit: str
    warnings: list[str]
    preventive: bool = False
    penalty: float | None = None
    emergency_voltage: tuple[float, float] | str | None = None
    formulation: str = "eci"
    frees_converters: bool = False

    @property
    def is_corrective(self) -> bool:
        return self.redispatch > 0

    @property
    def leaves_a_choice(self) -> bool:
        """Whether an outage has other states than its power flow."""
        return self.is_corrective or self.frees_converters

    @property
    def units_stop(self) -> bool:
        """Whether a unit that responds by itself stops at its limits."""
        return self.preventive or self.is_corrective

    @property
    def takes_every_outage(self) -> bool:
        """Whether a split network is secured as far as it goes on, and a collapse is called so."""
        return self.preventive or self.penalty is not None


def make_rules(spec: Spec, settings: Settings) -> Rules:
    """Check the user's settings against the case. Raises ``CaseError``."""
    network, warnings = spec.network, list[str]()
    if formulation_of(spec).is_relaxation:
        raise CaseError(
            f"the formulation {spec.formulation!r} is a relaxation, whose points are no states of "
            "the grid, so it cannot show that an outage is survived: use an AC or a DC one"
        )
    redispatch = _redispatch(settings, warnings)
    if redispatch and settings.participation is not None:
        raise CaseError(
            "participation factors apply to a preventive study: add preventive (--preventive), "
            "or set redispatch to 0"
        )
    penalty = settings.penalty
    if penalty is not None and not (_is_number(penalty) and 0 < penalty < math.inf):
        raise CaseError(f"the penalty must be a price above 0 for each MVA, not {penalty!r}")
    after, rating = _emergency_ratings(spec, settings.emergency_rating, warnings)
    size = np.where(flexible_loads(network), 0.0, np.abs(network.gen.pmax) / network.base_mva)
    band = np.multiply(
        size, redispatch, out=np.zeros(len(size)), where=(size > 0) & (redispatch > 0)
    )
    return Rules(
        redispatch,
        rating,
        band,
        after,
        _weights(spec, settings.participation, warnings),
        spec.flow_limit,
        warnings,
        bool(settings.preventive),
        None if penalty is None else float(penalty),
        _emergency_voltage(network, settings.emergency_voltage, warnings),
        spec.formulation,
        not (redispatch or settings.preventive) and _has_converters(spec),
    )


def _has_converters(spec: Spec) -> bool:
    line = spec.network.dcline
    has_range = (line.qminf < line.qmaxf) | (line.qmint < line.qmaxt)
    return formulation_of(spec).has_voltages and bool(has_range[spec.topo.dcline_on].any())


def _is_number(setting: object) -> bool:
    return isinstance(setting, Real) and not isinstance(setting, bool)


def _redispatch(settings: Settings, warnings: list[str]) -> float:
    share = settings.redispatch
    if not (_is_number(share) and share >= 0):
        raise CaseError(f"redispatch must be a share of Pmax of 0 or more, not {share!r}")
    if settings.preventive and share not in (0, DEFAULT_REDISPATCH):
        raise CaseError("nobody acts in a preventive study, so it takes no redispatch")
    if 1 < share < math.inf:
        warnings.append(f"redispatch={share:g} is {share:.0%} of Pmax; 10% would be 0.1")
    return 0.0 if settings.preventive else float(share)


def _emergency_ratings(
    spec: Spec, setting: float | str, warnings: list[str]
) -> tuple[Floats, float | str]:
    network = spec.network
    if not isinstance(setting, str) and _is_number(setting) and 0 < setting < math.inf:
        after = emergency_ratings(network, float(setting))
        return np.where(after < np.inf, after, 0.0), float(setting)
    column = "rate_" + str(setting).lower().removeprefix("rate").lstrip("_- ")
    if column not in _RATING_COLUMNS:
        raise CaseError(
            f"the emergency rating must be a factor above 0, RATE_B or RATE_C, not {setting!r}"
        )
    given, name = getattr(network.branch, column), column.upper()
    # A case that leaves the column at 0 has no emergency ratings, rather than unlimited ones.
    is_given = given > 0
    if count := np.count_nonzero(spec.topo.branch_on & ~is_given & (ratings(network) < np.inf)):
        warnings.append(f"{count} rated branches have no {name}, so they keep RATE_A")
    return np.where(is_given, given, network.branch.rate_a), name


def _emergency_voltage(
    network: Network, setting: EmergencyVoltage, warnings: list[str]
) -> tuple[float, float] | str | None:
    if setting is None:
        return None
    if isinstance(setting, str) and setting == "file":
        if np.array_equal(voltage_limits(network), voltage_limits(network, emergency=True)):
            warnings.append("the case has no emergency voltage limits, so the normal ones hold")
        return setting
    pair = cast(list[float], list(setting) if np.iterable(setting) else [])
    if len(pair) == 2 and all(map(_is_number, pair)):
        lower, upper = map(float, pair)
        if 0 <= lower < upper and (upper < _IMPLAUSIBLE_VOLTAGE or upper == math.inf):
            return lower, upper
    raise CaseError(
        'the emergency voltage must be "file", or a lower and a higher limit in p.u. such as '
        f"0.9 and 1.1, not {setting!r}"
    )


def _weights(spec: Spec, participation: Participation | PathLike, warnings: list[str]) -> Floats:
    network, on = spec.network, spec.topo.gen_on
    if participation is None:
        participation = "apf" if (network.gen.apf[on] > 0).any() else "pmax"
        if participation == "pmax" and not 0 < network.gen.pmax[on].max(initial=0) < np.inf:
            participation = "equal"
    if isinstance(participation, os.PathLike) or (
        isinstance(participation, str) and participation not in RULES
    ):
        if not os.fspath(participation).lower().endswith(".inl"):
            raise CaseError(
                f"participation must be {', '.join(RULES)}, weights or a PSS/E .inl file, "
                f"not {os.fspath(participation)!r}"
            )
        return slack_weights(spec, read_inl(participation, network, warnings))
    return slack_weights(spec, participation)


def with_emergency_limits(network: Network, rules: Rules) -> Network:
    """The network whose normal limits are those that hold after an outage."""
    idle, setting = np.zeros(len(network.gen), dtype=bool), rules.emergency_voltage
    lower, upper = voltage_limits(network, idle, emergency=setting == "file")
    if isinstance(setting, tuple):
        # A bus inside a transformer has no customer, so the band only ever widens its limits.
        inside = internal_buses(network)
        lower = np.where(inside, np.minimum(lower, setting[0]), setting[0])
        upper = np.where(inside, np.maximum(upper, setting[1]), setting[1])
    bus = replace(network.bus, vmin=lower, vmax=upper)
    after = replace(network, bus=bus, branch=replace(network.branch, rate_a=rules.ratings))
    return with_held_voltages_allowed(after)


def with_held_voltages_allowed(network: Network) -> Network:
    """A held voltage is no limit, since its unit may be lost or saturate, but it violates none."""
    bus, (lower, upper) = network.bus, voltage_limits(network)
    vmin = np.where(lower == upper, np.minimum(bus.vmin, lower), bus.vmin)
    vmax = np.where(lower == upper, np.maximum(bus.vmax, upper), bus.vmax)
    return replace(network, bus=replace(bus, vmin=vmin, vmax=vmax))
