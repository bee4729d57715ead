"""Run one derivation: from an estimator and its candidate to the influences and the slack.

This is the part that `derive` and `subdifferential` share. It gets the estimator's model, chooses the units,
cleans the candidate and simplifies the slack's set. It also writes the details, notes and warnings that tell
the user what was decided.
"""

from typing import Any

from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.model_cache import model_of
from depthmodel.derivation.sample_influences import SampleInfluences
from depthmodel.derivation.slack import DerivedSlack, check_constraint_qualification
from depthmodel.derivation.tolerance_choice import ToleranceChooser
from depthmodel.inputs.options import number
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import borrowed, current_values


class Derivation:
    """The influences and the slack of an estimator at its candidate, for the parameters' current values.

    Parameters
    ----------
    estimator : Estimator
    tolerance : float or None
        As for `derive`.
    weights : ndarray, optional
        The samples' weights.
    scale : list of ndarray, optional
        The units of each variable's entries. By default they are read from the data.

    Attributes
    ----------
    values : list of ndarray
        The cleaned candidate's value for each variable.
    influences : SampleInfluences or None
        None if the estimator has no losses.
    slack : DerivedSlack
    units : ndarray
        The unit of each free entry.
    parameter_values : list of ndarray
        The values that the estimator's parameters had.
    gradient_errors : ndarray
        An allowance for the error in the penalty's gradient if the candidate is the optimum up to a solver's
        noise, and otherwise zeros.
    is_replaced : bool
        Whether a precise optimum has replaced a candidate that had a derivation of its own.
    has_even_losses : bool
        Whether the losses are even functions of the residuals. Only then may the influences be taken as
        symmetric about zero.
    details : dict
        The account that becomes ``problem.details``.
    notes, warnings : list of str
    """

    def __init__(
        self,
        estimator: Estimator,
        tolerance: float | None,
        weights: Array | None = None,
        scale: list[Array] | None = None,
    ) -> None:
        if tolerance is not None:
            tolerance = number(tolerance, "tolerance", at_least=0, below=1)
        # This takes the lock, so that no other thread sets the parameters or uses the cached model meanwhile.
        with borrowed([]):
            model = model_of(estimator)
            unknowns = model.unknowns
            if scale:
                self.units = unknowns.to_point(scale)
            else:
                self.units = model.data_scales.units(unknowns.to_point(estimator.values))
            cleaned = ToleranceChooser(model, estimator.values, self.units, weights).clean(tolerance)
            # This holds the cleaned point, with the influences and the penalty's subgradients there.
            on_faces = cleaned.on_faces
            check_constraint_qualification(on_faces.penalty, self.units)
            self.slack = DerivedSlack(on_faces.penalty, unknowns)
            self.has_even_losses = model.has_even_losses(on_faces.point)
            self.parameter_values = current_values(estimator.parameters)
            # These two print the model's variables, which another thread may rename after the lock is gone.
            kinks = on_faces.penalty.kinks
            active_constraints = on_faces.penalty.active_constraints

        self.values = unknowns.to_values(on_faces.point)
        self.influences = on_faces.influences
        self.gradient_errors = cleaned.gradient_errors
        self.is_replaced = cleaned.is_replaced
        self.warnings = estimator.likely_mistakes() + cleaned.warnings
        self.notes = cleaned.notes
        self.notes += [f"{v.name()} is in no loss, so it was minimised out" for v in estimator.ignored]
        self.details: dict[str, Any] = {}
        if self.influences is not None:
            self._report_samples(estimator, self.influences)
        self.details["penalty kinks"] = kinks
        self.details["active constraints"] = active_constraints
        self.details["slack set"] = str(self.slack)

    def _report_samples(self, estimator: Estimator, influences: SampleInfluences) -> None:
        """Add the details, notes and warnings that concern the samples."""
        shapes = [(len(influences.values), *variable.shape) for variable in estimator.variables]
        self.details["influences"] = single_or_tuple(shapes)
        self.details["kinked samples"] = influences.kinked
        # A fitted sample is so near its loss's minimum that entries of its influence were set to zero.
        self.details["fitted samples"] = influences.fitted
        if influences.unknown:
            self.warnings.append(
                f"The gradients of {len(influences.unknown)} sample(s), such as {influences.unknown[:5]}, "
                "are lost because the loss's terms cancel. Their signs are unknown, so they count in the "
                "value but not in the lower bound. Write the loss without that difference."
            )


def single_or_tuple(parts: list) -> Any:
    """Given one item for each variable, return the item of a single variable, or a tuple for several."""
    if len(parts) == 1:
        return parts[0]
    return tuple(parts)
