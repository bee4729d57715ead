"""The built-in methods, in the order in which they are tried."""

from depthmodel.solvers.method import Method
from depthmodel.solvers.proofs.convex_slack import CurvedCones
from depthmodel.solvers.proofs.direct_sweep import DirectSweep
from depthmodel.solvers.proofs.hull_bounds import HittingSets, Packing
from depthmodel.solvers.proofs.linear import LinearCones, Sweep
from depthmodel.solvers.proofs.linear_programs import Balance
from depthmodel.solvers.proofs.rank_one import RankOneCones
from depthmodel.solvers.proofs.second_order import SecondOrderCones
from depthmodel.solvers.proofs.second_order_sweep import SecondOrderSweep
from depthmodel.solvers.proofs.slack_budget import SpendingCones
from depthmodel.solvers.proofs.supports import EachSupport
from depthmodel.solvers.proofs.two_directions import BothDirections
from depthmodel.solvers.search.annealing import Annealing
from depthmodel.solvers.search.limited import LimitedAnnealing
from depthmodel.solvers.search.per_sample import PerSampleAlternation
from depthmodel.solvers.search.projection import ProjectionSearch
from depthmodel.solvers.zero_depth import IndependentInfluences, UnboundedSlack

DIRECT_SWEEP = DirectSweep()

# Beside searches and proofs there are two roles. A "structure" method settles a special case at once, and
# always runs first. A "bound" method may stop short of the depth.
METHODS: list[Method] = [
    DIRECT_SWEEP,
    UnboundedSlack(),
    IndependentInfluences(),
    BothDirections(),
    Annealing(specialist=ProjectionSearch()),
    ProjectionSearch(),
    LimitedAnnealing(),
    PerSampleAlternation(),
    Packing(),
    HittingSets(),
    Sweep(),
    SecondOrderSweep(),
    LinearCones(),
    CurvedCones(),
    SecondOrderCones(),
    RankOneCones(),
    SpendingCones(),
    Balance(),
    EachSupport([BothDirections(), Sweep(), LinearCones(), CurvedCones(), RankOneCones(), Balance()]),
]


def summed(reasons: dict[str, str]) -> list[str]:
    """Group the reasons of several methods, given by their names."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason, []).append(name)
    return [f"{reason} ({', '.join(group)})" for reason, group in names.items()]
