"""Several periods in one AC model, tied by ramp limits, storage and the commitment of units.

Read in this order: the user's tables (``periods``, ``profiles``, ``storage``, ``switching``); the
model (``horizon``, ``energy``, ``ramps``, ``dispatch``, ``model``); the result (``fields``,
``summary``, ``result``, ``reading``); and the solve (``conflicts``, ``commitment``, ``solving``).
"""
