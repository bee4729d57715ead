"""Methods as a user would write them. A worker process can import them from here."""

import numpy as np

import depthmodel as dm


class ShrinkingSearch(dm.Method):
    def run(self, task):
        task.offer(task.rng.normal(size=(300, task.dimension)))
        for spread in (0.3, 0.1, 0.03):
            best = task.best / np.linalg.norm(task.best)
            task.offer(best + spread * task.rng.normal(size=(100, task.dimension)))


class PlanarProof(dm.Method):
    """Counts in the middle of every arc between two ties, and claims that much and `excess` more."""

    role = "proof"

    def __init__(self, excess=0):
        self.excess = excess

    def refusal(self, task):
        return None if task.dimension == 2 else "it is not planar"

    def run(self, task):
        bearings = np.arctan2(task.influences[:, 1], task.influences[:, 0])
        ends = np.sort(np.r_[bearings + np.pi / 2, bearings - np.pi / 2] % (2 * np.pi))
        middles = ends + np.diff(ends, append=ends[0] + 2 * np.pi) / 2
        task.prove(task.offer(np.c_[np.cos(middles), np.sin(middles)]) + self.excess)


class Running(dm.Method):
    """Runs a function of the task."""

    def __init__(self, run, role="search", handles=()):
        self.run, self.role, self.handles = run, role, handles


def task_of(problem, **options):
    """Return the task that a method is handed, after its solve."""
    tasks = []

    def keep_and_offer(task):
        tasks.append(task)
        task.offer(np.r_[np.eye(task.dimension), -np.eye(task.dimension)])

    problem.solve(method=Running(keep_and_offer), **options)
    return tasks[0]
