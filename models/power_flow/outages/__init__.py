"""The states after outages, when nobody acts and the units respond by themselves.

``splits`` finds what stays connected and ``response`` the rules that hold there. ``single`` solves
one outage, and decides whether it has a solution. ``many`` is the fast way for most of a list, and
``flows`` joins the two and verifies what they find.
"""

from eciopf.models.power_flow.outages.flows import OutageFlows, States
from eciopf.models.power_flow.outages.response import Responder, Response
from eciopf.models.power_flow.outages.single import State, gradients, solve_response
from eciopf.models.power_flow.outages.splits import Split

__all__ = [
    "OutageFlows",
    "Responder",
    "Response",
    "Split",
    "State",
    "States",
    "gradients",
    "solve_response",
]
