"""Call libraries that touch process-wide state, and leave that state as it was."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# Two threads that each saved and restored the state would restore each other's changes.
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
    """Silence a library whose answer is checked anyway."""
    with LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
