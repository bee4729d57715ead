"""The searches, which look for a direction with a low count and so bound the depth from above.

A count is a step function of the direction, so it has no useful gradient. The built-in searches therefore
descend a *surrogate*, a smooth approximation of the objective. Its *temperature* is the width over which it
smooths each step. *Annealing* lowers that width gradually, so that the surrogate approaches the objective.
This is a continuation method: unlike simulated annealing, it takes no random uphill steps. The manual
describes it under "The direction step" in ``docs/mathematics.md``.

Start with `annealing`, and then read `annealer`.

- The methods. `annealing` is the general search. `limited` takes sparse and low-rank directions, `per_sample`
  a slack that differs by sample, and `projection` projection depth. These last three call `annealing.anneal`
  for the descent itself. `joint_search` anneals many problems at once for `evaluate`.
- The descent. `annealer` holds the starts and the schedule of temperatures. Its steps are taken by
  `heavy_ball`, or through `pymanopt_optimizers` by an optimizer that the user chose.
- The surrogates. `surrogates` has their interface and the common kinds, `limited_surrogate` and
  `budget_surrogate` have two more, and `surrogate_choice` picks one for a problem.

Adding a search
---------------
1. In a new module of this package, subclass `depthmodel.solvers.method.Method`. Its default role is
   ``"search"``. Give it a `description`, the phrase by which a printed result names it.
2. Define ``run(task)``. Any nonzero vector of ``task.dimension`` numbers is a direction. Hand directions to
   ``task.offer``, which makes them admissible, takes the slack step, counts, and keeps the best. So a search
   cannot make a depth wrong. Draw random numbers from ``task.rng``, scale the work by ``task.effort``, and
   stop once ``task.is_solved``. In a loop call ``task.budget.check()``, which enforces the time limit.
3. If the search suits only some problems, define ``refusal(task)``. It returns None if the search applies,
   and otherwise a clause that can follow "because".
4. Add an instance to `METHODS` in ``solvers/methods.py``. When a solve searches, it runs the listed searches
   that do not refuse it, in the order of that list, until the depth is settled. ``task.best`` is the best
   direction that the earlier ones found.
5. Try it with ``problem.solve(method="alternating")``, which searches every problem but a few trivial ones. A
   default solve may never reach your search, since it proves a small problem before any search runs.
   ``evaluate(method="joint")`` runs only the annealing on the problems that it searches together.

For example::

    class RandomSearch(Method):
        description = "random directions"

        def refusal(self, task):
            if task.dimension > 5:
                return "it has more than five dimensions"
            return None

        def run(self, task):
            task.offer(task.rng.normal(size=(1000, task.dimension)))

To run a search alone, even before it is listed, call ``problem.solve(method=RandomSearch())``. To show what
it gains, give it a switch in ``tests/benchmarks/ablation.py``. The shortest built-in example is `limited`.
"""
