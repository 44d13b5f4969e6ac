"""``eciopf bench --studies``: PCIPA beside IPOPT on models that are changed as users change them.

``families`` lists the models, which ``conditioning``, ``nonconvex`` and ``applications`` make.
``trial`` solves and judges one, and ``series`` reports on many.
"""
