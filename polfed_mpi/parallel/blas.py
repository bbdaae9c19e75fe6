"""The threads of the BLAS libraries."""

import functools
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController

from .node import cores_kept

# Read when BLAS loads. One thread stops every rank from starting a thread on every core, and
# `blas_threads` can still raise it. Idle threads must sleep soon, or they spin on the kernel's cores.
BLAS_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_THREAD_TIMEOUT": "16",
    "KMP_BLOCKTIME": "0",
}


@functools.cache
def _controller() -> ThreadpoolController:
    """Finds the loaded libraries, once: that takes longer than a small solve."""
    controller = ThreadpoolController()
    with cores_kept():
        controller.info()  # starts any OpenMP that came with a BLAS
    return controller


def note_new_libraries() -> None:
    """Makes `blas_threads` look for libraries again. Call it after loading one that may bring its own BLAS."""
    _controller.cache_clear()


def blas_threads(count: int) -> AbstractContextManager[Any]:
    """Gives every BLAS this many threads inside a `with` block."""
    return _controller().limit(limits=count, user_api="blas")
