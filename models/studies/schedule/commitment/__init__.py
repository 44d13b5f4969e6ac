"""Which units run: a linear first stage chooses, an AC second stage verifies, and cuts repair.

Its modules import in this order: ``edits``, ``first_stage``, ``second_stage``, ``cuts``,
``choosing``, ``search``.
"""
