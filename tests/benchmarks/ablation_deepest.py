"""What each part of `dm.deepest` gains: ablation_deepest.py [--all].

The whole search runs on fixed problems with three seeds. Then each part is switched off in turn, and the
problems that reached it are run again with the first seed. A part that most problems reach is only run on
its own family, unless ``--all`` is given. A part should stay only if it gains more than the spread between
seeds, or saves much work.
"""

import contextlib
import sys
import time
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from deepest_cases import FAMILIES, all_cases
from report import header, row

import depthmodel as dm
from depthmodel.analysis.deepest import (
    ascent,
    centring,
    estimating_equation,
    kink_fits,
    large_problems,
    linearisation,
    location_notions,
    low_depth_start,
    perturbations,
    proposals,
    random_steps,
    refits,
    secant_moves,
    secants,
    structure_exchange,
    ties,
    weighted_refits,
)
from depthmodel.analysis.deepest.declared_candidate import SearchContext
from depthmodel.analysis.deepest.estimating_equation import EstimatingEquation
from depthmodel.analysis.deepest.linearisation import Linearisation
from depthmodel.analysis.deepest.ties import TieEquations
from depthmodel.calibration import CalibratedProblem

SEEDS = (0, 1, 2)
CASES = all_cases()
# The replacements below call these originals.
MINIMISE_MEAN = low_depth_start._minimise_mean
PROPOSE = ascent._propose
PROBLEM_OF = SearchContext.problem_of


class Switch(NamedTuple):
    """A part of the search, the family that it is for, and the replacement that switches it off.

    The problems that reach the part are found by watching the replaced function. A part that `is_common` is
    reached by most problems, and is not watched.
    """

    name: str
    family: str
    owner: object
    attribute: str
    replacement: object
    is_common: bool = False


class Run(NamedTuple):
    """The count of an estimate, what it cost, and the watched functions that did something."""

    count: float
    declarations: int
    seconds: float
    reached: set


def nothing(*arguments):
    return None


def only_least_squares(keeps_studentised):
    """Return a replacement that keeps either the studentised least squares or the plain one."""

    def minimise_mean(search, start, is_studentised):
        if is_studentised == keeps_studentised:
            return MINIMISE_MEAN(search, start, is_studentised)
        return None

    return minimise_mean


def no_steps(equation, declared, witnesses):
    return np.zeros((0, equation.chart.dimension))


def only_centre(model, centre, *others):
    return centre[None]


def no_tie_sets(equations, *others):
    return np.zeros((0, 1), dtype=int), np.zeros((0, equations.linearisation.dimension))


def unchanged(owner, value, *others):
    return value


def only_change(model, secant):
    return model._relative_norm(secant.change)


def not_refitted(start, max_refits):
    return start, None


def without_opening_fit(search, model, equations, count, radius, attempt):
    """Treat the first attempt like the fourth, which differs only by that fit."""
    return PROPOSE(search, model, equations, count, radius, attempt or 3)


def common(*arguments):
    return Switch(*arguments, is_common=True)


SWITCHES = [
    common("ascents", "heavy tails", ascent, "ascend", nothing),
    common("robust refits", "scatter", refits, "refit_sequence", lambda *_: iter(())),
    common("the robust fit that opens an ascent", "slacked", ascent, "_propose", without_opening_fit),
    common("cutting planes", "scatter", proposals, "cutting_plane_step", lambda *_: (None, 0.0)),
    common("random steps in an ascent", "smooth", proposals, "random_steps_around", only_centre),
    common("fits through a few samples", "tied", TieEquations, "draw_sets", no_tie_sets),
    common("such fits far away", "tied", ascent, "_far_tie_radius", lambda _: 0.5),
    common("the cap on leverage", "tied", linearisation, "_MAX_LEVERAGE", np.inf),
    Switch("long differences", "tied", Linearisation, "_long_differences", nothing),
    Switch("a fit through half of the samples", "exact fits", ties, "exact_fit", nothing),
    common("correcting many ties at once", "exact fits", TieEquations, "_correct_jointly", unchanged),
    common("entries set to zero", "exact fits", TieEquations, "_zero_tiny_entries", unchanged),
    common("stepping back from rounding", "exact fits", perturbations, "refit_from_nearby", nothing),
    common("the Tukey median", "location", location_notions, "points_of", nothing),
    common("rows of the data", "beyond margins", perturbations, "try_data_rows", nothing),
    Switch("random steps", "beyond margins", random_steps, "random_search", nothing),
    common("plain least squares", "manifolds", low_depth_start, "_minimise_mean", only_least_squares(True)),
    common(
        "studentised least squares",
        "far starts",
        low_depth_start,
        "_minimise_mean",
        only_least_squares(False),
    ),
    Switch("random steps from depth 0", "far starts", low_depth_start, "_try_random_steps", nothing),
    common(
        "Hotelling's statistic by coordinate",
        "far starts",
        low_depth_start,
        "_coordinatewise_lambda",
        lambda _: 1.0,
    ),
    Switch("jumps to another support", "slacked", perturbations, "jump_to_other_piece", nothing),
    Switch("several jumps at depth 0", "slacked", perturbations, "jump_while_depth_is_zero", nothing),
    Switch("the guidance of jumps", "slacked", perturbations, "_sign_statistics", nothing),
    Switch(
        "a restart in the other component", "manifolds", perturbations, "restart_in_other_component", nothing
    ),
    common("joining the witness's support", "limited", structure_exchange, "applies", lambda _: False),
    common("moving to the middle of a cell", "cells", centring, "find_centred_candidate", nothing),
    common("keeping steps in the space", "constrained", proposals, "_project_onto_constraints", unchanged),
    common("ending refits that stall", "constrained", refits, "_STALL_RATIO", np.inf),
    Switch("a large fit through samples", "large", large_problems, "fit_through_samples", nothing),
    common("weights along witnesses", "large", estimating_equation, "_outlyingness", lambda *_: 0.0),
    common("a large ascent", "large", EstimatingEquation, "steps_raising_counts", no_steps),
    common("multiples of the candidate", "hurried", large_problems, "try_multiples", nothing),
    common("the ascent by secants", "score weights", secant_moves, "ascend", nothing),
    Switch("random steps after that ascent", "score weights", secant_moves, "try_nearby_jumps", nothing),
    Switch("fits on kinks", "discrete quantiles", kink_fits, "try_fits_through_samples", nothing),
    common("refits under moving weights", "score weights, far", weighted_refits, "robust_fit", not_refitted),
    common("whitening the secants", "score weights, far", secants, "_MAX_ROTATIONS", 0),
    common(
        "short secants where the counts bend",
        "calibrated",
        secants.SecantModel,
        "_relative_effect",
        only_change,
    ),
    common("balancing halfspaces", "calibrated", secant_moves, "balance_halfspaces", nothing),
    common("shortening its steps", "calibrated", secant_moves, "_STEP_SHARES", (1,)),
    common("moving only the draws in that", "calibrated", CalibratedProblem, "with_draws_of", unchanged),
]


def count_of(family, case, found):
    """Return the depth in samples. For a cell, it is the least after changing one entry by 1 %."""
    depths = [found.depth]
    if family == "cells":
        estimate = np.array(found.estimate)
        changes = 0.01 * np.diag(estimate)
        for moved in [*(estimate + changes), *(estimate - changes)]:
            depths.append(case.notion(type(case.start)(moved), *case.data, **case.options).solve())
    return min(depths) * len(case.data[0])


def run(key, seed, watched=()):
    """Search once. A watched function counts as reached if it declares a candidate or returns something."""
    case = CASES[key]
    declarations = 0
    reached = set()

    def problem_of(context, candidate):
        nonlocal declarations
        declarations += 1
        return PROBLEM_OF(context, candidate)

    def watching(name, function):
        def wrapper(*arguments):
            before = declarations
            result = function(*arguments)
            if result is not None or declarations > before:
                reached.add(name)
            return result

        return wrapper

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(SearchContext, "problem_of", problem_of))
        for switch in watched:
            wrapper = watching(switch.name, getattr(switch.owner, switch.attribute))
            stack.enter_context(mock.patch.object(switch.owner, switch.attribute, wrapper))
        options = {"effort": "fast", "seed": seed, "progress": False} | case.options
        began = time.process_time()
        found = dm.deepest(case.notion, case.start, *case.data, **options)
        seconds = time.process_time() - began
    return Run(count_of(key[0], case, found), declarations, seconds, reached)


def sums_by_seed(whole, keys, field):
    return np.array([sum(getattr(whole[key, seed], field) for key in keys) for seed in SEEDS])


def loss_and_spread(whole, without, keys):
    """Compare a summed count with the whole search's mean over the seeds, and give the range of that."""
    sums = sums_by_seed(whole, keys, "count")
    loss = sums.mean() - sum(without[key].count for key in keys)
    return f"{round(loss, 1) + 0:.1f} ({np.ptp(sums):.0f})"


def ratio(whole, without, field):
    total = sum(getattr(one, field) for one in without.values())
    return f"{total / sums_by_seed(whole, without, field).mean():.2f}"


def keys_for(switch, whole, everywhere):
    """Return the problems on which to switch a part off."""
    if switch.is_common:
        return [key for key in CASES if everywhere or key[0] == switch.family]
    return [key for key in CASES if switch.name in whole[key, SEEDS[0]].reached]


def main(everywhere):
    watched = [switch for switch in SWITCHES if not switch.is_common]
    whole = {}
    header("family", "problems", "summed count, by seed", "seconds")
    for family in FAMILIES:
        keys = [key for key in CASES if key[0] == family]
        whole |= {(key, seed): run(key, seed, watched) for key in keys for seed in SEEDS}
        counts = ", ".join(f"{count:.0f}" for count in sums_by_seed(whole, keys, "count"))
        row(family, len(keys), counts, f"{sums_by_seed(whole, keys, 'seconds').mean():.1f}")

    header(
        "without", "for", "loss there (spread)", "problems run", "loss on all of them", "declarations", "time"
    )
    for switch in SWITCHES:
        keys = keys_for(switch, whole, everywhere)
        with mock.patch.object(switch.owner, switch.attribute, switch.replacement):
            without = {key: run(key, SEEDS[0]) for key in keys}
        in_family = loss_and_spread(whole, without, [key for key in keys if key[0] == switch.family])
        overall = loss_and_spread(whole, without, keys)
        costs = [ratio(whole, without, field) for field in ("declarations", "seconds")]
        row(switch.name, switch.family, in_family, len(keys), overall, *costs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DepthWarning)
    main(everywhere="--all" in sys.argv)
