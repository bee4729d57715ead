"""The list of the built-in methods.

To add a search or a proof to the package, subclass `Method` and put an instance into `METHODS`. The schedule
may then run it on any problem that it does not refuse. Searches run in the order of the list. The proofs are
listed from the plain to the specialised, and take turns with the cheapest first.
``method.py`` explains their roles.
"""

from depthmodel.solvers.method import Method
from depthmodel.solvers.proofs.arcs import ArcBisection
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

# The schedule tries this proof before everything else, since it needs no change of coordinates.
DIRECT_SWEEP = DirectSweep()

METHODS: list[Method] = [
    # If no proof applies, the user sees the refusal of a late one in this list. So this rare proof is first.
    ArcBisection(),
    DIRECT_SWEEP,
    # The special cases have the role "structure".
    UnboundedSlack(),
    IndependentInfluences(),
    BothDirections(),
    # These are the searches. `Annealing` refuses every problem that its specialist accepts.
    Annealing(specialist=ProjectionSearch()),
    ProjectionSearch(),
    LimitedAnnealing(),
    PerSampleAlternation(),
    # These lower bounds have the role "bound", since they may stop short of the depth.
    Packing(),
    HittingSets(),
    # The rest are proofs.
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


def listed(role: str) -> list[Method]:
    """Return the built-in methods of one role, in their order."""
    return [method for method in METHODS if method.role == role]
