import numpy as np
import pytest
from tied_problems import Case

import depthmodel as dm
from depthmodel.solvers.reductions.curvature import DropCurvature


@pytest.mark.parametrize("combine", ["sum", "product"])
def test_definite_curvatures_become_weights(combine):
    case = Case(f"{combine} weights", 3)
    case.signs[:3], case.hessians[:3] = [1, 0, -1], np.multiply.outer([1, 0, -1], np.eye(3))
    problem, directions = case.problem().compile()._task.reduced, case.whole_directions()
    (part,) = DropCurvature().apply(problem)
    assert DropCurvature().accepts(problem) and not DropCurvature().accepts(part)
    assert list(part.counts(directions * 1.0)) == list(case.counts(directions))


@pytest.mark.parametrize("diagonal", [[1, 1, -1e-6], [-1, -1, 1e-6], [-1, -1, 0]])
def test_one_curvature_that_can_change_its_sign_is_refused(diagonal):
    case = Case("sum", 3)
    case.hessians = np.r_[case.hessians[1:], np.diag(diagonal)[None]]
    with pytest.raises(dm.NotProvableError, match="indefinite curvatures in 3 dimensions"):
        DropCurvature().apply(case.problem().compile()._task.reduced)
