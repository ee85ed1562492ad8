"""The orientationally averaged signal S(D,B) of Herberthson, Yolcu, Knutsson, Westin and Özarslan (2019).

D has eigenvalues a, b, c and B has d, e, f. Labels such as (8d) are the paper's equation numbers; (X1) and so on
are further results, stated in docs/mathematics.md.
"""

METHODS = ("auto", "5", "6", "7", "8a", "8b", "8c", "8d", "9", "10a", "10c", "10d", "10e")
"""The default evaluator and the numbered forms. (10a) sums Y_mk by (10d); the last three choose that form."""

LARGEST_EIGENVALUE = 1e12
"""Callers refuse anything larger in magnitude; up to here the cost and the accuracy are known."""
