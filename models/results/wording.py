"""A model's components in the user's terms: bus 8's current balance, not ``current_imag[8]``."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from pyomo.core import Block, Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData

from eciopf.models.formulation.controls import KINDS
from eciopf.models.formulation.spec import Spec, holds_opf
from eciopf.models.verification import element_name

_Index = TypeVar("_Index", bound=Hashable)
_ATTRIBUTE = "_eciopf_words"
# What each component of an OPF block is, the table that its index refers to, and its unit.
_OPF_COMPONENTS = {
    "e": ("real part of the voltage", "bus", "p.u."),
    "f": ("imaginary part of the voltage", "bus", "p.u."),
    "vm": ("voltage", "bus", "p.u."),
    "va": ("voltage angle", "bus", "°"),
    "vg2": ("squared voltage", "bus", "p.u.²"),
    "gen_voltage": ("voltage equation", "bus", ""),
    "current_real": ("current balance", "bus", ""),
    "current_imag": ("current balance", "bus", ""),
    "p_balance": ("active power balance", "bus", "MW"),
    "q_balance": ("reactive power balance", "bus", "MVAr"),
    "reference_angle": ("reference angle", "bus", ""),
    "reference_direction": ("reference angle", "bus", ""),
    "voltage_limit": ("squared voltage", "bus", "p.u.²"),
    "shunt": ("shunt", "bus", KINDS["shunt"].unit),
    "shed": ("shed load", "bus", "%"),
    "pg": ("active power", "gen", "MW"),
    "qg": ("reactive power", "gen", "MVAr"),
    "power_factor": ("power factor", "gen", ""),
    "capability": ("capability curve", "gen", "MVA"),
    "flow_limit_from": ("flow limit at the from end", "branch", ""),
    "flow_limit_to": ("flow limit at the to end", "branch", ""),
    "angle_limit": ("angle difference", "branch", "°"),
    "tap": ("tap ratio", "branch", "p.u."),
    "shift": ("phase shift", "branch", KINDS["shift"].unit),
    "reactance": ("series reactance", "branch", KINDS["reactance"].unit),
    "switch_real": ("real part of the current", "branch", "p.u."),
    "switch_imag": ("imaginary part of the current", "branch", "p.u."),
    "switch_law_real": ("voltage equation", "branch", ""),
    "switch_law_imag": ("voltage equation", "branch", ""),
    "switch_flow": ("flow", "branch", "MW"),
    "switch_law": ("angle equation", "branch", ""),
    "p_series": ("active series flow", "branch", "MW"),
    "q_series": ("reactive series flow", "branch", "MVAr"),
    "squared_current": ("squared current", "branch", "p.u.²"),
    "cone": ("cone", "branch", ""),
    "voltage_drop": ("voltage equation", "branch", ""),
    "vm2": ("squared voltage", "bus", "p.u.²"),
    "vm_definition": ("voltage equation", "bus", ""),
    "va_definition": ("angle equation", "bus", ""),
    "dc_p_from": ("active power", "dcline", "MW"),
    "dc_q_from": ("reactive power at the from end", "dcline", "MVAr"),
    "dc_q_to": ("reactive power at the to end", "dcline", "MVAr"),
    "converter_limit": ("converter rating", "dcline", "MVA"),
}
# These are indexed by the name and the index of the output that they price.
_COST_CURVES = ("piecewise_cost", "cost_segment")
# Where a solver's message gives an amount of the component that it names, before or after the name.
_NUMBER = r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)"
_AMOUNT_BEFORE = re.compile(rf"(bound ){_NUMBER}(?= of $)")
_AMOUNT_AFTER = re.compile(rf"^([a-z, ]* (?:by|bound) ){_NUMBER}")


class Words(NamedTuple):
    """What a variable or a constraint is. Its value times ``factor`` is in ``unit``."""

    text: str
    unit: str = ""
    factor: float = 1.0


def set_words(
    component: Component | ComponentData,
    text: str | Mapping[_Index, str],
    unit: str = "",
    factor: float = 1.0,
) -> None:
    """Tell messages what to call a study's own block, variable or constraint.

    ``text`` is a template for ``str.format``, which gets the parts of a member's index, or it
    maps each index to its text. For one member of an indexed block, it is that member's text.
    """
    owner = component.parent_component()
    if component is not owner:
        known: Mapping[_Index, str] = getattr(owner, _ATTRIBUTE, ({},))[0]
        text = {**known, component.index(): str(text)}
    setattr(owner, _ATTRIBUTE, (text, unit, factor))


def words_for(member: ComponentData) -> Words:
    """The member in words, without its block. A user's own keeps its full name, in quotes."""
    return _given_words(member) or _opf_words(member) or Words(f"'{member.name}'")


def is_part_of_opf(member: ComponentData) -> bool:
    """Whether ``declare_opf`` made the member's component, and not a user or a study."""
    name = member.parent_component().local_name
    return holds_opf(member.parent_block()) and (name in _OPF_COMPONENTS or name in _COST_CURVES)


def describe(member: ComponentData) -> str:
    """The member in words, with the block that it is in if the model has several."""
    text, block = words_for(member).text, member.parent_block()
    if block is None or isinstance(member, BlockData) or text == f"'{member.name}'":
        return text
    return text + within(block)


def within(block: BlockData) -> str:
    """Such as " in period 3", to follow a phrase; nothing for a block that is the whole model."""
    return "" if block.parent_block() is None else f" in {words_for(block).text}"


def in_users_terms(message: str, block: BlockData) -> str:
    """A solver's message, with words for the components that it names in single quotes.

    Their bounds and violations, which a solver gives in the model's units, get the user's.
    """
    done, quote, rest = message.partition("'")
    while quote:
        member = _named_first(block.model() or block, rest)
        if member is not None:
            quote, rest = describe(member), rest[len(member.name) + 1 :]
            words = words_for(member)
            done, rest = (
                _with_unit(_AMOUNT_BEFORE, done, words),
                _with_unit(_AMOUNT_AFTER, rest, words),
            )
        done += quote
        between, quote, rest = rest.partition("'")
        done += between
    return done


def quantity(amount: float, unit: str = "") -> str:
    """The amount as a message shows it."""
    digits = f"{amount:.1f}".removesuffix(".0") if abs(amount) >= 100 else f"{amount + 0.0:.4g}"
    return digits + (unit if unit in ("", "°") else f" {unit}")


def _with_unit(amount: re.Pattern[str], text: str, words: Words) -> str:
    if not words.unit:
        return text
    return amount.sub(lambda m: m[1] + quantity(float(m[2]) * words.factor, words.unit), text)


def _named_first(block: BlockData, text: str) -> ComponentData | None:
    """The member whose name, and then a quote, begins the text.

    Names are compared and not parsed, because they may hold quotes, as ``hour['a,b'].pg[1]`` does.
    """
    for component in block.component_objects((Block, Constraint, Var), descend_into=False):
        for member in component.values() if text.startswith(component.name) else ():
            if text.startswith(f"{member.name}'"):
                return member
            if component.ctype is Block and text.startswith(f"{member.name}."):
                return _named_first(member, text)
    return None


def _index_of(member: ComponentData) -> tuple[Hashable, ...]:
    index = member.index()
    return index if isinstance(index, tuple) else (index,)


def _given_words(member: ComponentData) -> Words | None:
    text, unit, factor = getattr(member.parent_component(), _ATTRIBUTE, ({}, "", 1.0))
    text = text.format(*_index_of(member)) if isinstance(text, str) else text.get(member.index())
    return None if text is None else Words(text, unit, factor)


def _opf_words(member: ComponentData) -> Words | None:
    block = member.parent_block()
    if not holds_opf(block):
        return None
    name, index = member.parent_component().local_name, _index_of(member)
    if name == "loadability" and index == (None,):
        return Words("the factor on the load")
    if name in _COST_CURVES and index[0] in _OPF_COMPONENTS:
        _, table, _ = _OPF_COMPONENTS[str(index[0])]
        return _of_element(block.spec, "cost curve", table, "", index[1])
    if name in _OPF_COMPONENTS:
        return _of_element(block.spec, *_OPF_COMPONENTS[name], index[0])
    return None


def _of_element(spec: Spec, what: str, table: str, unit: str, number: Hashable) -> Words | None:
    """None if there is no such element: a user has then put the component's name to other use."""
    network = spec.network
    numbers = network.bus.id if table == "bus" else 1 + np.arange(len(getattr(network, table)))
    rows = np.flatnonzero(numbers == number)
    if not len(rows):
        return None
    element = element_name(network, table, int(rows[0]))
    is_short = element == f"bus {number}" and " of " not in what
    factors = dict.fromkeys(("MW", "MVAr", "MVA"), network.base_mva) | {"°": 180 / math.pi}
    factor = (factors | {"%": 100.0}).get(unit, 1.0)
    return Words(f"{element}'s {what}" if is_short else f"the {what} of {element}", unit, factor)
