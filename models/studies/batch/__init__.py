"""Many scenarios of one case, solved in parallel into a folder that survives a crash.

``running`` is the way in, and ``stored_inputs`` the way back from a folder to a scenario's case.
"""
