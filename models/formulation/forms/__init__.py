"""The formulations, each in a file of its own, and the table of their names."""

from __future__ import annotations

from importlib import import_module

from eciopf.models.formulation.protocol import Formulation
from eciopf.models.formulation.spec import Spec, check_choice

# The module and the object of each. A module is imported on its first use.
FORMULATIONS = {
    "eci": ("eci", "ECI"),
    "polar": ("polar", "POLAR"),
    "dc": ("dc", "DC"),
    "dc-pglib": ("dc", "DC_PGLIB"),
    "soc": ("soc", "SOC"),
}


def formulation_named(name: str) -> Formulation:
    check_choice("formulation", name, FORMULATIONS)
    module, attribute = FORMULATIONS[name]
    return getattr(import_module(f"{__name__}.{module}"), attribute)


def formulation_of(spec: Spec) -> Formulation:
    return formulation_named(spec.formulation)
