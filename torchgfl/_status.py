"""What a back end's solve returns besides u. Both arrays are float64.

`state`, (batch, n), is what derivatives and warm starts need. Entry 0 is the power of two that the
item was scaled by, or NaN if it failed. Entry t is z at the edge between rows t - 1 and t:
positive at a change-point, -FREE at a free break that the signal does not use, and otherwise 0.

`report`, (batch, 5), has the columns named below. Its status is one of the codes after them.
"""

KKT_ERROR, GAP, ROUNDS, STATUS, LAM = range(5)
CONVERGED, UNFINISHED, NOT_FINITE, BAD_LAM, BAD_WEIGHTS, BAD_MASSES, BAD_LENGTHS = range(7)

FREE = 2.0**150


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance, and returned its best iterate."""
