"""The reasons why a candidate can have no derivation at one tolerance.

Another tolerance may still succeed, so these exceptions are internal. `tolerance_choice` catches them and
may try other tolerances. If none works, it raises an `InputError` with the failure's `explanation`.
"""


class DerivationFailure(Exception):
    """A failure at one tolerance. Its single argument names the atom or the constraint at fault."""

    template: str

    @property
    def explanation(self) -> str:
        """The message for the user, with the cause and the remedy."""
        return self.template.format(*self.args)


class InfeasibleCandidate(DerivationFailure):
    """The candidate is further outside a constraint than the tolerance."""

    template = "The candidate breaks {}. Pass a feasible candidate, or raise tolerance= if that is noise."


class NoSubgradient(DerivationFailure):
    """An atom is undefined at the candidate, or infinitely steep."""

    template = (
        "{} has no subgradient at the candidate, where it is undefined or infinitely steep. Pass a candidate "
        "inside its domain."
    )


class NoMinimum(NoSubgradient):
    """The penalty has no minimum over the auxiliary variables."""

    template = (
        "The penalty of {} has no least value at the candidate. Bound the auxiliary variables, and pass a "
        "candidate inside the penalty's domain."
    )


class FaceNotFound(DerivationFailure):
    """No point near the candidate was found on all the kinks and constraints within the tolerance."""

    template = (
        "The subgradients of {} could not be found to full precision at this candidate. Try another "
        "tolerance=, or restate the estimator in units near 1."
    )
