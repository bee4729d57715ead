"""Switch off each heuristic of the searches in turn, and see what that loses: ablation.py [WORD ...].

A heuristic stays only if it gains more than the spread between seeds, or saves time at no such loss.
"""

import functools
import itertools
import sys
import time
import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from report import header, row
from search_problems import FAMILIES, problems_of

import depthmodel as dm
from depthmodel.compiler import restricted_space
from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.solvers.search import annealer, annealing, limited, per_sample, projection, surrogates

SEEDS = range(6)
BATCHED = "fast, batched"
COUNTS = ["many samples", "few samples", "many dimensions", "tied", "weights and cones", "manifolds"]


def return_none(*_):
    return None


def with_efforts(efforts=annealer.EFFORTS, **changes):
    """Return a patch that changes some fields of every effort in a table."""
    return patch.dict(efforts, {name: replace(one, **changes) for name, one in efforts.items()})


def without_first_pass(task, passes=annealing.search_passes):
    return itertools.islice(passes(task), 1, None)


# Each heuristic has the patch that switches it off, the families of problems that it is for, and the effort.
HEURISTICS = {
    "the surrogate's leeway": (patch.object(annealer, "_INITIAL_LEEWAY", 0.0), COUNTS, "fast"),
    "a larger leeway for fewer samples": (
        patch.object(annealer, "_LEEWAY_GROWTH_EXPONENT", 0.0),
        ["few samples", "many dimensions", "wide defences"],
        "normal",
    ),
    "momentum": (with_efforts(momentum=0.0), COUNTS, "fast"),
    "starts that lean away from the mean": (
        patch.object(surrogates.CountSurrogate, "first_guess", return_none),
        COUNTS,
        "fast",
    ),
    "more starts for few samples": (with_efforts(max_start_factor=1), COUNTS, "fast"),
    "more starts for few samples in a batch: up to 6 times, not 3": (
        with_efforts(annealer.BATCH_EFFORTS, max_start_factor=annealer.EFFORTS["fast"].max_start_factor),
        ["small problems"],
        BATCHED,
    ),
    "less work for a large problem": (patch.object(annealer, "_MANY_ENTRIES", np.inf), ["large"], "normal"),
    "restarts around the best": (
        with_efforts(initial_temperatures=4 * (annealer.MAX_TEMPERATURE,)),
        COUNTS[:3],
        "normal",
    ),
    "a pass where a defence cannot act": (
        patch.object(annealing, "slack_free_problem", return_none),
        ["shared slack", "large defences", "wide defences"],
        "normal",
    ),
    "coordinates for fill values": (
        patch.object(annealing, "_MAX_SAMPLES_FOR_SCALE_CHECK", 0),
        ["fill values"],
        "normal",
    ),
    "a count before a smooth `phi`": (
        patch.object(annealing, "search_passes", without_first_pass),
        ["smooth"],
        "fast",
    ),
    "tempered coordinates": (
        patch.object(annealing, "tempered_coordinates", return_none),
        ["smooth"],
        "fast",
    ),
    "more and longer steps under a limit": (
        patch.object(limited, "_EFFORTS", annealer.EFFORTS),
        ["limited"],
        "fast",
    ),
    "projection: the data's own coordinates": (
        patch.object(InfluenceSpace, "orthonormalise", lambda _, basis: basis),
        ["projection"],
        "normal",
    ),
    "projection: whitening the core": (
        patch.object(projection, "_with_whitened_core", lambda _, problem: problem),
        ["projection"],
        "normal",
    ),
    "projection: more rounds in few dimensions": (
        patch.object(projection, "_SMALL_PROBLEM_ROUND_FACTOR", 1),
        ["projection in few dimensions"],
        "normal",
    ),
    "projection: the normal of a flat core": (
        patch.object(projection, "_offer_normal_of_flat_core", return_none),
        ["flat cores"],
        "fast",
    ),
    "constraints: a second, whitened run": (
        patch.object(annealing, "whitened_restricted_coordinates", return_none),
        ["convex constraints"],
        "normal",
    ),
    "constraints: coordinates from a norm's bound": (
        patch.object(restricted_space, "_axes_fitted_to_ellipsoids", lambda axes, _: axes),
        ["convex constraints"],
        "normal",
    ),
    "constraints: steps beyond the boundary": (
        patch.object(restricted_space, "_OVERRELAXATION", 1.0),
        ["convex constraints"],
        "normal",
    ),
    "constraints: a run with signs in closed form": (
        patch.object(annealing, "orthant_coordinates", return_none),
        ["many signs"],
        "normal",
    ),
    "constraints: a whitened run after that": (
        patch.object(annealing, "has_dominant_axes", return_none),
        ["many signs"],
        "normal",
    ),
    "screening under a slack per sample": (
        patch.object(per_sample, "_screen_directions", lambda *_: []),
        ["slack per sample"],
        "fast",
    ),
}

problems = functools.cache(problems_of)


def count_of(problem, effort, seed):
    if effort == BATCHED:
        options = {"method": "batched", "effort": "fast", "seed": seed, "progress": False, "full": True}
        (result,) = dm.evaluate(lambda _: problem, [0], **options)
        return result.value * len(result.margins)
    return problem.solve("alternating", effort, seed) * len(problem.result.margins)


def summed_counts(family, effort):
    """Return the sum of n times the depths for each seed, and the seconds of one such sum."""
    started = time.process_time()
    summing_matrix = [sum(count_of(problem, effort, seed) for problem in problems(family)) for seed in SEEDS]
    return np.array(summing_matrix), (time.process_time() - started) / len(SEEDS)


with_everything = functools.cache(summed_counts)


def totals(run, families, effort):
    summing_matrix, seconds = zip(*(run(family, effort) for family in families))
    return np.sum(summing_matrix, axis=0), sum(seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DepthWarning)
    assert all(set(families) <= set(FAMILIES) for _, families, _ in HEURISTICS.values())
    header(
        "switched off", "effort", "summed count", "spread between seeds", "rise without it", "time without it"
    )
    for name, (switch, families, effort) in HEURISTICS.items():
        if all(word in name for word in sys.argv[1:]):
            summing_matrix, seconds = totals(with_everything, families, effort)
            with switch:
                sums_without, seconds_without = totals(summed_counts, families, effort)
            rise = sums_without.mean() - summing_matrix.mean()
            cells = [f"{summing_matrix.mean():.1f}", f"{summing_matrix.std(ddof=1):.2g}", f"{rise:.3g}"]
            row(name, effort, *cells, f"{seconds_without / seconds:.2f}")
