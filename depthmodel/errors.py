"""The errors and warnings that depthmodel raises.

A `DepthError` means that the user can mend the call. A `SolverError` means that a numerical solver failed.
"""


class DepthError(ValueError):
    """Base class of every refusal. The message gives the cause and the remedy."""


class InputError(DepthError):
    """An array, an estimate or an option cannot be used as given."""


class DeclarationError(DepthError):
    """A declaration breaks a rule of the language."""


class NotProvableError(DepthError):
    """``method="exact"`` has no proof here, a method's bound is refuted, or a region is out of reach."""


class SolverError(RuntimeError):
    """No solver gave an answer that could be verified, or float64 cannot hold a region's shape."""


class EvaluationError(DepthError):
    """Some candidates of `depthmodel.evaluate` failed.

    Attributes
    ----------
    failures : dict
        The exception of each failed candidate, by its position.
    results : object
        What the call would have returned, with NaN or None for the failures.
    """

    def __init__(self, message: str, failures: dict | None = None, results: object = None) -> None:
        super().__init__(message)
        self.failures = failures or {}
        self.results = results


class DepthWarning(UserWarning):
    """A result is valid, but probably not what was wanted."""
