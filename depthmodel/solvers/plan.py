"""A canonical form together with the steps that solve it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.compiler.influences import DenseTerm
from depthmodel.compiler.simple_sets import SimpleSet, recognise
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.data import Data
from depthmodel.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.solvers.frames import DenseFrame, Frame
from depthmodel.solvers.meter import Meter
from depthmodel.solvers.preconditioning import choose_frame, untouched_frame
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.solvers.slack.oracles import ClosedFormOracle, CvxpyOracle, Oracle
from depthmodel.solvers.slack.per_sample import PerSampleStep
from depthmodel.solvers.slack.shared import SharedStep

_RAY_ROUNDING = 1e-13
# A cone this wide is much the same for rays that are off by a conic solver's error.
_SURE_WIDTH = 1e-2


def closed_form(form: CanonicalForm, solver: str | None, shortcuts: bool) -> SimpleSet | None:
    """Return the slack set in closed form, if it has one and the options allow it."""
    slack = form.slack
    return recognise(slack) if slack and shortcuts and not solver and slack.per_sample is None else None


class Plan:
    """Chooses the slack step at once, and builds the frames when they are first needed."""

    def __init__(
        self,
        form: CanonicalForm,
        meter: Meter | None = None,
        solver: str | None = None,
        simple: SimpleSet | None = None,
        rescale: bool = True,
    ) -> None:
        self.form, self.meter = form, meter or Meter()
        self.oracle: Oracle | None = None
        self.convex: ConvexSet | None = None
        self.slack_step: SharedStep | PerSampleStep | None = None
        self._rays_used = -1
        if (slack := form.slack) is None:
            return
        if simple:
            self.oracle = ClosedFormOracle(slack, simple)
        else:
            self.convex = ConvexSet(slack, solver, rescale=rescale)
            if slack.per_sample is not None:
                self.slack_step = PerSampleStep(form, self.convex, self.meter)
                return
            self.oracle = CvxpyOracle(self.convex, self.meter)
        self.slack_step = SharedStep(form, self.oracle)

    @property
    def defends(self) -> bool:
        """Whether a shared slack works for the candidate."""
        return self.oracle is not None and self.form.sense == "max"

    @property
    def is_outdated(self) -> bool:
        """Whether a defending slack has shown new rays since the frame was built."""
        return self.defends and self.oracle is not None and len(self.oracle.rays) != self._rays_used

    @property
    def is_curved_and_unbounded(self) -> bool:
        """Whether a defending slack has rays that no finite list exhausts."""
        return (
            self.defends
            and self.oracle is not None
            and len(self.oracle.rays) > 0
            and not self.oracle.is_polyhedral
            and self.convex is not None
        )

    @cached_property
    def unshifted(self) -> Frame:
        """The frame of the influences alone, against which a slack's size and its error are measured."""
        return choose_frame(replace(self.form, slack=None), None, self.meter.remaining)

    @property
    def squeeze(self) -> float:
        """The influences' spread along the frame's thinnest axis, which a large slack makes small."""
        frame = self.search_space()[1]
        if not isinstance(frame, DenseFrame) or not isinstance(self.unshifted, DenseFrame):
            return 1.0
        rank = np.linalg.matrix_rank(self.unshifted.columns) if self.unshifted.size and frame.size else 0
        if not rank or rank > frame.size:
            return float(not rank)
        values = np.linalg.svd(frame.precise_rows(), compute_uv=False)
        return min(float(values[rank - 1] / np.sqrt(len(frame.gain))), 1.0)

    def search_space(self) -> tuple[CanonicalForm, Frame | None]:
        """Return the form to search and its frame, which is None if no direction is worth a search.

        Along a direction in which a defending slack is unbounded every sample counts, so the form
        to search has the cone of the other directions.
        """
        if self._rays_used < 0 or self.is_outdated:
            form = self.centred if isinstance(self.slack_step, PerSampleStep) else self.form
            if self.defends and self.oracle and form.phi.monotone:
                if self._rays_used < 0:
                    self._look_for_rays(self.oracle)
                form = replace(form, space=self._avoiding(self.oracle.rays))
            self._rays_used = len(self.oracle.rays) if self.oracle else 0
            frame = choose_frame(form, self.oracle, self.meter.remaining) if form.space.dimension else None
            self._search_space = form, frame
        return self._search_space

    def _avoiding(self, rays: Array) -> InfluenceSpace:
        """Return the directions along which none of some rays raises the margins."""
        slack = self.form.slack
        if slack is None or not len(rays):
            return self.form.space
        shifts = slack.shifts(rays)
        shifts[np.abs(shifts) <= [slack.shift_sizes(_RAY_ROUNDING * np.abs(ray)) for ray in rays]] = 0
        return self.form.space.with_inequalities(-shifts)

    @property
    def has_sure_cone(self) -> bool:
        """Whether the directions left to search are all that matter, in spite of any error in the rays."""
        space = self.search_space()[0].space
        if not self.defends or self.oracle is None or len(self.oracle.rays) == len(self.oracle.exact_rays):
            return True
        if space.dimension < self._avoiding(self.oracle.exact_rays).dimension:
            return False
        found = (
            nearest_in_hull(unit_rows(space.project_scaled(space.cone * space.scale)))
            if len(space.cone)
            else None
        )
        return not len(space.cone) or found is not None and bool(row_norms(found[1]) > _SURE_WIDTH)

    def null_directions(self) -> list[Array]:
        """Return directions on which nothing acts. All their margins are ties, which may count for less."""
        frame = self.search_space()[1]
        return list(frame.null[:1]) if isinstance(frame, DenseFrame) else []

    def fixed_at(self, point: Array) -> CanonicalForm:
        """Return the form in which the slack is this point."""
        form, slack, influences = self.form, self.form.slack, self.form.influences
        owner = self.oracle or self.convex
        assert slack is not None and owner is not None
        uncertainty, terms = owner.uncertainty(point), list(influences.terms)
        if slack.per_sample is not None:
            own, errors = (
                (matrix @ vector).reshape(-1, slack.size)
                for matrix, vector in ((slack.per_sample, point), (abs(slack.per_sample), uncertainty))
            )
            terms.append(DenseTerm(slice(0, slack.size), Data(own, 0.0, errors, (None, None), "the slack")))
        influences = replace(
            influences,
            terms=terms,
            offset=influences.offset + slack.shifts(point[None])[0],
            offset_error=influences.offset_error + slack.shift_sizes(uncertainty),
        )
        return replace(form, influences=influences, slack=None)

    @cached_property
    def centred(self) -> CanonicalForm:
        """The form with any slack fixed at the centre of its set."""
        owner = self.oracle or self.slack_step
        return self.form if owner is None else self.fixed_at(owner.centre)  # type: ignore[union-attr]

    @cached_property
    def untouched(self) -> Frame | None:
        """The frame of `centred` within the directions on which a shared slack cannot act."""
        if self.oracle is None or self.oracle.untouched(np.ones((1, self.form.space.size))) is None:
            return None
        return untouched_frame(self.centred, self.oracle.untouched)  # type: ignore[arg-type]

    def _look_for_rays(self, oracle: Oracle) -> None:
        if isinstance(oracle, CvxpyOracle):
            size = oracle.slack.size
            probe = np.random.default_rng(0).normal(size=(1, size)) * self.form.space.scale
            if oracle.explore(oracle.slack.costs(np.vstack([probe, -probe])))[1].any() and size <= 200:
                oracle.explore(oracle.slack.costs(np.vstack([np.eye(size), -np.eye(size)])))
