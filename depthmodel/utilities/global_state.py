"""Call libraries that touch process-wide state, and leave that state as it was.

Pymanopt draws from NumPy's global random generator, and silencing a library changes Python's global filters
for warnings. A solve must neither depend on such state nor change it for the user. Each context manager here
saves the state, and restores it afterwards.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# One thread at a time may change shared state. Two that each saved and restored it could leave it changed.
LOCK = threading.RLock()


@contextmanager
def private_global_generator(seed: int = 0) -> Iterator[None]:
    """Seed the global generator that pymanopt draws from, and put its state back afterwards."""
    with LOCK:
        state = np.random.get_state()
        np.random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(state)


@contextmanager
def no_warnings() -> Iterator[None]:
    """Ignore all warnings, for a call to a library whose answer is checked anyway."""
    with LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
