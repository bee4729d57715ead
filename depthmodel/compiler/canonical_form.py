"""The canonical form: the one description of a problem that every solver works on.

Whatever the user declared, the problem is to minimise an objective of the margins ``<z, t_i + a_i(s)>`` over
the admissible directions ``z``. Here ``z`` is a flat real vector of norm 1, ``t_i`` is the fixed influence of
sample ``i``, and ``a_i`` is a linear map of the slack ``s``. For each ``z``, the slack is chosen from its
convex set to minimise or to maximise the objective. An offset is the influence of one more coordinate of
``z``, which is 1. `depthmodel.compiler.lowering` builds this form.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.compiler.influences import Influences
from depthmodel.compiler.objectives.objective import Objective
from depthmodel.compiler.restricted_space import RestrictedSpace
from depthmodel.compiler.slack import Slack
from depthmodel.inputs.data import Data
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


class Guesses(NamedTuple):
    """What the package took for rounding error in the input, although the user did not say so.

    `depthmodel.problem.rounding_sensitivity` uses this record to check whether a guess changed the depth.

    Attributes
    ----------
    has_merged_entries : bool
        Entries of the data that seemed to differ only by rounding were made equal.
    has_noisy_direction : bool
        The influences along some direction were taken for noise.
    has_noisy_rows : bool
        The whole influence of some sample was taken for noise, and set to zero.
    has_rounded_frame : bool
        Directions were removed whose influence seemed due to a frame that was typed with few digits.
    plain_influences : list of Data
        The per-sample arrays that came without an error bound, each with the bound that was estimated for it.
    """

    has_merged_entries: bool
    has_noisy_direction: bool
    has_noisy_rows: bool
    has_rounded_frame: bool
    plain_influences: list[Data]


@dataclass(frozen=True, eq=False)
class CanonicalForm:
    """Minimise the `objective` of the margins ``<z, t_i + a_i(s)>`` over unit ``z`` in `space`.

    Attributes
    ----------
    influences : Influences
        The fixed influences ``t_i``.
    space : InfluenceSpace
        The admissible directions.
    slack : Slack or None
        The set of the slack ``s``, and the maps ``a_i``.
    own_slack : Slack or None
        Under ``"max"``, the variables that move each sample on its own. They are no part of `slack`, which
        all samples then share, and no constraint ties the two together.
    sense : {"min", "max"}
        Whether the slack is chosen to minimise or to maximise the objective.
    objective : Objective
        The function of the margins that is minimised over the directions.
    labels : sequence or None
        The labels of the samples.
    entry_labels : dict
        The labels of each axis of each direction, by the direction's id.
    uncertain_rows : list of int
        The samples on which no lower bound may count. Their influence is largely rounding noise, or
        `depthmodel.derive` could not determine it.
    notes : list of str
        Messages for the user about what was adjusted in the input.
    warnings : list of str
        Messages about input that is probably not what the user meant.
    guesses : Guesses
        What was taken for rounding error.
    """

    influences: Influences
    space: InfluenceSpace
    slack: Slack | None
    own_slack: Slack | None
    sense: str
    objective: Objective
    labels: Any
    entry_labels: dict[int, list[Any]]
    uncertain_rows: list[int]
    notes: list[str]
    warnings: list[str]
    guesses: Guesses

    @property
    def sign(self) -> int:
        """1 if the slack lowers the margins, and -1 if it raises them."""
        return 1 if self.sense == "min" else -1

    @property
    def weights(self) -> Array:
        """The weight of each sample."""
        return self.objective.weights

    @property
    def total(self) -> float:
        """The number by which a count is divided to give the depth."""
        return self.objective.total

    def admit(self, directions: Array) -> Array:
        """Move each row of `directions` into the influence space.

        The rows get norm 1, except that this step may be skipped if only the signs of the margins matter.
        With inequalities on the direction (a cone) or a manifold's own metric, a row that vanishes is
        replaced by some admissible direction.
        """
        space = self.space
        if isinstance(space, RestrictedSpace):
            return space.admit_rows(directions)
        if len(space.cone) or not (self.objective.depends_only_on_signs or space.has_ambient_metric):
            # A cone, or a norm in a manifold's metric, needs one direction at a time.
            rows = []
            for direction in directions:
                admissible = space.admit(direction)
                if admissible is None:
                    admissible = space.any_direction()
                rows.append(admissible)
            return np.array(rows)
        # `truncate` imposes the declared nonzeros, rank and symmetry.
        directions = space.truncate(space.project(directions))
        if self.objective.depends_only_on_signs:
            return directions
        return unit_rows(directions)

    def errors(self, directions: Array, rows: object = None) -> Array:
        """Bound the rounding error of the margins without the slack, for the samples `rows` or for all."""
        return self.influences.errors(directions, self.space.noise(directions), rows)
