from tied_problems import Case

from depthmodel.solvers.reductions.curvature import DropCurvature
from depthmodel.solvers.reductions.reduction import Reduction, reduce


class Halve(Reduction):
    def accepts(self, problem):
        return len(problem) > 1

    def apply(self, problem):
        return [problem[: len(problem) // 2], problem[len(problem) // 2 :]]


def test_each_reduction_is_applied_to_every_part_that_it_accepts():
    assert reduce("abcde") == ["abcde"] and reduce("abcde", Halve()) == ["ab", "cde"]
    assert reduce("abcde", Halve(), Halve(), Halve()) == list("abcde")


def test_a_problem_that_is_not_accepted_passes_through():
    problem = Case("plain", 2).problem().compile()._task.declared
    assert reduce(problem, DropCurvature()) == [problem]
