"""What the second-order cone relaxation proves: a bound on the objective, or infeasibility.

``curvature`` proves expressions convex, ``relaxation`` builds the convex model from the user's,
``duality`` turns its multipliers into a bound, and ``proofs`` runs the three.
"""
