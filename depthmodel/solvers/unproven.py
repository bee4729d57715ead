"""Tell a user why a depth is not proven, and what to try.

About ten proofs are listed, and each has a reason of its own for not applying or not finishing. Most of
those reasons are beside the point, such as that the problem is not of order 2. This module picks the one
that matters. `Compiled.refusals` still has them all.
"""

from depthmodel.solvers.method import Method, refusal_of
from depthmodel.solvers.methods import listed
from depthmodel.solvers.task import Task

NOT_PROVEN = "not proven: "  # Every note that says why a depth is not proven starts with this.
# These two notes are for a solve in which the proofs did not get their turn.
STOPPED = (
    f"{NOT_PROVEN}the solve was stopped early. Given more time, it proves the depth or says why it cannot."
)
SEARCHED_ONLY = (
    f'{NOT_PROVEN}only a search was run. A solve with method="auto" proves the depth or says why it cannot.'
)


def why_no_proof_applies(task: Task) -> str:
    """Return the refusal of the proof that comes closest to this problem.

    A problem's features, such as "cone" or "order 2", are what sets it apart from a plain count. Each proof
    lists those that it `handles`, and a proof that is made for one feature has it as its `speciality`.
    """
    proofs = [proof for proof in listed("proof") if proof.speciality in (None, *task.features)]

    def distance(proof: Method) -> int:
        return len(task.features - set(proof.handles))

    # The list runs from the plain proofs to the specialised ones, so the last of the closest is taken.
    closest = min(reversed(proofs), key=distance)
    reason = refusal_of(closest, task) or "no proof for it could be started"
    missing = task.features - set(closest.handles)
    if missing and all(any(feature in proof.handles for proof in listed("proof")) for feature in missing):
        # Each missing feature has some proof, but no proof handles them all.
        reason += f", and no proof covers these features together: {', '.join(sorted(task.features))}"
    return reason


def remedy(task: Task, needs_more_work: bool) -> str:
    """Return a sentence on what to try. `needs_more_work` says that a proof applies but did not finish."""
    settings = task.settings
    if needs_more_work and settings.method != "exact":
        return 'Try method="exact", with a time_limit if it takes too long.'
    longer_search = "another seed" if settings.effort == "thorough" else 'effort="thorough"'
    advice = f"Try {longer_search} for a lower depth"
    # The methods with the role "bound" give lower bounds that may stop short of the depth.
    if not settings.bound and any(refusal_of(method, task) is None for method in listed("bound")):
        advice += ", or bound=True for a proven lower bound"
    return f"{advice}."
