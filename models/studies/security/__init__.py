"""The cheapest dispatch that survives a list of outages. docs/security.md describes the method.

``solving`` is the way in, and ``conduct`` leads a study through these steps, each of which imports
only earlier ones:

1. ``rules``: what holds after an outage. ``cases.formats.outages`` reads the list.
2. ``analysis``: how each outage fares at one dispatch.
3. ``optimisation``: the dispatch, with a block in its model for each outage that matters.
4. ``report`` and ``result``: the entries, the summary and the states of the answer.
"""
