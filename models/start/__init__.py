"""Start points for an OPF.

It may import the engine of ``power_flow``, ``results`` and ``formulation``.
"""
