"""A declared candidate, on which directions can be tried without a solve."""

from typing import Any

import numpy as np

from depthmodel.analysis.candidates import is_labelled
from depthmodel.analysis.running import Notion
from depthmodel.errors import DepthError
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.settings import Settings
from depthmodel.linear_algebra import unit_rows


class Probe:
    """A candidate with its compiled problem. Directions are flat, and stacked as rows."""

    def __init__(self, notion: Notion, candidate: Any, settings: Settings) -> None:
        self.problem = notion(candidate)
        self.candidate = as_read(candidate, self.problem.candidate)
        self.plan = self.problem._plan(settings)
        self.form = self.plan.form

    def admitted(self, directions: Array) -> Array:
        """Carry the witnesses of other candidates into this one's space."""
        space = self.form.space
        if not len(space.cone):
            directions = space.project(directions)
            return directions if self.form.is_counting else unit_rows(directions)
        admitted = [space.admit(direction) for direction in directions]
        return np.array([space.any_direction() if direction is None else direction for direction in admitted])

    def fixed_margins(self, directions: Array) -> Array:
        """Return the margins without the slack."""
        return self.form.influences.margins(self.form.space.project(directions))

    def margins(self, directions: Array) -> Array:
        """Return the margins under the slack's best answer, with ties set to zero."""
        directions = self.admitted(directions)
        margins = self.form.influences.margins(directions)
        if (oracle := self.plan.oracle) is not None:
            costs, sign = oracle.slack.costs(directions), -1 if self.plan.defends else 1
            points, rays = oracle.minimise(sign * costs)
            reach = 1e3 * np.abs(margins).max(axis=1) * rays.any(axis=1)
            margins += ((costs * points).sum(axis=1) - sign * reach)[:, None]
        elif (step := self.plan.slack_step) is not None:
            assert self.form.slack is not None
            margins += [self.form.slack.margins(direction, step(direction).point) for direction in directions]
        return np.where(np.abs(margins) <= self.form.errors(directions), 0.0, margins)

    def weights(self, directions: Array) -> Array:
        """Return the weight of each sample along each direction, which for order 2 holds its curvature."""
        weights, hessians = self.form.weights, self.form.hessians
        if hessians is None:
            return np.broadcast_to(weights, (len(directions), len(weights)))
        signs = np.array([hessians.signs(direction) for direction in self.admitted(directions)])
        return weights * (signs @ weights)[:, None] if self.form.combine == "product" else weights * signs

    def counts(self, directions: Array) -> Array:
        """Return the count along each direction. Each bounds this candidate's depth from above."""
        return (self.form.phi(self.margins(directions)) * self.weights(directions)).sum(axis=1)

    def tightest(self, witnesses: Array, limit: int) -> Array:
        """Return the recent witnesses that bound this candidate most tightly, the tightest last."""
        is_costly = self.plan.convex is not None
        recent = witnesses[-(10 if is_costly else 600) :]
        return recent[
            self.counts(recent).argsort(kind="stable")[: min(limit, 5) if is_costly else limit][::-1]
        ]


def declared(notion: Notion, candidate: Any, settings: Settings) -> Probe | None:
    """Return a candidate's probe, or None if the notion refuses it."""
    try:
        return Probe(notion, candidate, settings)
    except DepthError:
        return None


def is_same(candidate: Any, other: Any) -> bool:
    """Tell whether two candidates have one structure, and agree up to the cleaning of an estimate."""
    if isinstance(candidate, tuple | list) and isinstance(other, tuple | list):
        return len(candidate) == len(other) and all(map(is_same, candidate, other))
    if candidate is None or other is None or isinstance(other, tuple | list):
        return candidate is other
    try:
        entries = checked(candidate).value if is_labelled(candidate) else candidate
        first, second = np.squeeze(np.asarray(entries, dtype=complex)), np.squeeze(other)
    except (TypeError, ValueError):
        return False
    if is_labelled(candidate) and first.size == second.size:  # matched by label, so perhaps reordered
        first, second = np.sort(first, axis=None), np.sort(second, axis=None)
    return first.shape == second.shape and bool(
        np.abs(first - second).max() <= 2e-2 * np.abs(second).max() + 1e-300
    )


def as_read(candidate: Any, read: Any) -> Any:
    """Return the candidate as the notion read it, unless the notion maps it to something else."""
    return read if read is not None and is_same(candidate, read) else candidate
