"""A first minute with depthmodel: three questions about real data, the code for each, and its answer.

Run it as ``python -m depthmodel``. The code that it prints is the source of the functions below.
"""

import inspect
import textwrap
from collections.abc import Callable

import cvxpy as cp
from pymanopt.manifolds import Sphere

import depthmodel as dm

_WIDTH = 100  # Paragraphs are wrapped at this many characters.


def depth_of_a_point() -> dm.Problem:
    """Declare the halfspace depth of the mean of the stars."""
    stars = dm.data(dm.datasets.stars())
    v = dm.Direction(2, name="v")
    margin = dm.inner(v, stars - stars.mean(axis=0))
    problem = dm.Problem(dm.Depth(margin))
    problem.solve()
    return problem


def depth_with_a_constraint() -> dm.Problem:
    """Declare the depth of the south pole among the magnetic poles, with a bounded bias."""
    poles = dm.datasets.polar()[["x", "y", "z"]]
    v = dm.Direction(Sphere(3), at=[0, 0, -1], name="v")
    bias = cp.Variable(3, name="bias")
    depth = dm.Depth(dm.inner(v, poles + bias), slack="max")
    problem = dm.Problem(depth, [cp.norm(bias) <= 0.1])
    problem.solve()
    return problem


def depth_of_an_estimator() -> dm.Problem:
    """Fit a line to the stars by least squares, and derive its depth."""
    x, y = dm.datasets.stars().values.T
    slope = cp.Variable(name="slope")
    intercept = cp.Variable(name="intercept")
    losses = cp.square(slope * x + intercept - y)
    cp.Problem(cp.Minimize(cp.sum(losses))).solve(cp.CLARABEL)
    problem = dm.derive(losses)
    problem.solve()
    return problem


def _say(paragraph: str) -> None:
    print(textwrap.fill(paragraph, _WIDTH), end="\n\n")


def _show(text: object) -> None:
    print(textwrap.indent(str(text), "    "), end="\n\n")


def _run(example: Callable[[], dm.Problem]) -> tuple[dm.Problem, dm.Result]:
    """Print the body of an example, between its docstring and its ``return``, and run it."""
    body = inspect.getsource(example).splitlines()[2:-1]
    print("\n".join(body), end="\n\n")
    problem = example()
    assert problem.result is not None
    return problem, problem.result


def main() -> int:
    """Ask and answer the three questions. Return 0 if every witness passes its check."""
    _say(
        "A depth says how well the data surround a candidate. It is 0 if they all pull it one way, and about "
        "1/2 if they are balanced in every direction. The code below needs these imports:"
    )
    _show("import cvxpy as cp\nfrom pymanopt.manifolds import Sphere\nimport depthmodel as dm")

    _say("1. How central is the mean of 47 stars, each with a temperature and a brightness?")
    _, point = _run(depth_of_a_point)
    _show(point)
    _say(
        f"The line through the mean that is normal to v has only {point.count:.0f} of the 47 stars on one "
        'side, because four giants drag the mean away. "Exact" means that it is proven that no line has '
        "fewer. The direction v is called the witness, since anyone can check the count along it."
    )

    _say("2. How central is the south pole among 50 measured directions, if they may share a bias of 0.1?")
    problem, pole = _run(depth_with_a_constraint)
    _say(
        "The direction now moves on a pymanopt manifold, and the bias is a CVXPY variable, called a slack. "
        "problem.compile() shows how the compiler splits this into a slack step and a direction step:"
    )
    _show(problem.compile())
    _say(
        f"The depth is {pole.depth:.2f} ({pole.status}). Whichever way one tilts the pole, some allowed bias "
        f"keeps at least {pole.count:.0f} of the 50 directions on that side."
    )

    _say("3. How well does the least-squares line fit the stars? Write the estimator, and derive its depth.")
    _, line = _run(depth_of_an_estimator)
    _say(
        f"The depth is {line.depth:.2f} ({line.status}). One small change of the line brings it nearer to "
        f"{line.total - line.count:.0f} of the 47 stars, so it is a poor fit to most of them. dm.deepest "
        "searches for the fit that is hardest to improve in this way."
    )

    is_verified = all(result.verify() for result in (point, pole, line))
    print(f"Each witness was verified against its declaration: {is_verified}")
    print("To go on, read docs/concepts.md, or run the first tutorial.")
    return 0 if is_verified else 1


if __name__ == "__main__":
    raise SystemExit(main())
