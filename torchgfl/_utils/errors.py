"""The package's own warning."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance, and returned its best iterate."""
