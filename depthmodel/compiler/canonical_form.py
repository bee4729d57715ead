"""The one form that every solver works on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.compiler.influences import Influences
from depthmodel.compiler.objectives.objective import Objective
from depthmodel.compiler.slack import Slack
from depthmodel.inputs.data import Data
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


class Guesses(NamedTuple):
    """What was read as rounding without the user's word, and the influences whose error was estimated."""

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
    sense : {"min", "max"}
        What is done over the slack ``s`` for each ``z``.
    labels : sequence or None
        The samples' labels.
    unsure_rows : list of int
        Samples that are not zero, but which noise has left without a sure direction.
    notes, warnings : list of str
        What was adjusted in the input, and what in it is probably not what the user meant.
    """

    influences: Influences
    space: InfluenceSpace
    slack: Slack | None
    sense: str
    objective: Objective
    labels: Any
    unsure_rows: list[int]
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
        """What a count is divided by to give the depth."""
        return self.objective.total

    def admit(self, directions: Array) -> Array:
        """Move rows into the space, and to norm 1 unless the objective ignores their length."""
        space = self.space
        if len(space.cone) or not (self.objective.ignores_scale or space.has_ambient_metric):
            admitted = [space.admit(direction) for direction in directions]
            return np.array([space.any_direction() if one is None else one for one in admitted])
        directions = space.truncate(space.project(directions))
        return directions if self.objective.ignores_scale else unit_rows(directions)

    def errors(self, directions: Array, rows: object = None) -> Array:
        """Bound the rounding error of the fixed margins."""
        return self.influences.errors(directions, self.space.noise(directions), rows)
