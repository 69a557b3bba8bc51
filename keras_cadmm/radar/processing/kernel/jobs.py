"""The call of a kernel function that takes a job, and gives a count or fails with -1."""

import ctypes

from keras_cadmm.inference.kernel.binding import library


def run_job(name: str, job: ctypes.Structure, *more: object) -> int:
    """The result of `cadmm_<name>`. Raises MemoryError if the kernel has run out of memory."""
    result = getattr(library(), f"cadmm_{name}")(ctypes.byref(job), *more)
    if result < 0:
        raise MemoryError
    return int(result)
