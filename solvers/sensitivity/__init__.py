"""The derivatives of an optimum by its data, from the optimality conditions.

``conditions`` states those, ``refinement`` settles which limits bind, ``parameters`` differentiates
the model by its data, and ``derivatives`` solves for the answer and says where there is none.
"""
