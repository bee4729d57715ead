"""One derivation: from an estimator and a candidate to the influences, the slack, and an account of both."""

from typing import Any

from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.model_cache import model_of
from depthmodel.derivation.slack import DerivedSlack, check_qualification
from depthmodel.derivation.tolerance_choice import Cleaner
from depthmodel.inputs.options import number
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import borrowed, current_values


class Derivation:
    """Made at the parameters' current values, which it keeps in `parameters`.

    Attributes
    ----------
    values : list of ndarray
        The cleaned candidate.
    influences : SampleInfluences or None
    slack : DerivedSlack
    units : ndarray
        The size of a change that matters, for each free entry. `scale` gives them, by variable.
    gradient_errors : ndarray
    is_replaced : bool
        As for `Cleaned`.
    is_even : bool
        Whether the losses are even functions of the residuals.
    details : dict
    notes, warnings : list of str
    """

    def __init__(
        self,
        estimator: Estimator,
        tolerance: float | None,
        weights: Array | None = None,
        scale: list[Array] | None = None,
    ) -> None:
        tolerance = None if tolerance is None else number(tolerance, "tolerance", at_least=0, below=1)
        with borrowed([]):  # No other thread may set the parameters meanwhile.
            model = model_of(estimator)
            unknowns = model.unknowns
            if scale:
                self.units = unknowns.free(scale)
            else:
                self.units = model.scales.units(unknowns.free(estimator.values))
            cleaned = Cleaner(model, estimator.values, self.units, weights).clean(tolerance)
            point, penalty = cleaned.settled.point, cleaned.settled.penalty
            check_qualification(penalty, self.units)
            self.slack, self.is_even = DerivedSlack(penalty, unknowns), model.is_even(point)
            self.parameters = current_values(estimator.parameters)
            kinks = penalty.kinks  # These print the model's variables, which another thread may rename.
            active = penalty.active
        self.values, self.influences = unknowns.values(point), cleaned.settled.influences
        self.gradient_errors, self.is_replaced = cleaned.gradient_errors, cleaned.is_replaced
        self.notes, self.warnings = cleaned.notes, estimator.likely_mistakes() + cleaned.warnings
        self.notes += [f"{v.name()} is in no loss, so it was minimised out" for v in estimator.ignored]
        self.details: dict[str, Any] = {}
        if self.influences:
            count = len(self.influences.values)
            self.details["influences"] = whole([(count, *variable.shape) for variable in estimator.variables])
            self.details["kinked samples"] = self.influences.kinked
            self.details["fitted samples"] = self.influences.fitted
            if kinked := len(self.influences.kinked):
                self.notes.append(
                    f"{kinked} sample(s) on a kink of the loss have one fixed subgradient, which can make "
                    "the depth low even at the optimum"
                )
            if unknown := self.influences.unknown:
                self.warnings.append(
                    f"The gradients of {len(unknown)} sample(s), such as {unknown[:5]}, are lost because "
                    "the loss's terms cancel. Their signs are unknown, so they count in the value but "
                    "not in the lower bound. Write the loss without that difference."
                )
        self.details["penalty kinks"] = kinks
        self.details["active constraints"] = active
        self.details["slack set"] = str(self.slack)


def whole(parts: list) -> Any:
    """Return the one part of a single variable, or a tuple for several."""
    return parts[0] if len(parts) == 1 else tuple(parts)
