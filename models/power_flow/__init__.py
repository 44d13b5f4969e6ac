"""The power flow of Section III, which needs no Pyomo model.

``units`` and ``regulation`` say what responds and how, and ``equations`` states the one set of
equations. ``iteration`` solves them, and ``regimes`` finds which plants are at a limit. ``run``
uses these for a case's own set points, and ``outages`` for the states after outages. Only
``result`` and ``solving`` know how a result is shown.
"""
