"""The process's memory as C libraries use it, which no budget sees."""

import ctypes
import os
from typing import Final

_LIBC: Final = ctypes.CDLL(None)
_M_ARENA_MAX: Final = -8


class _Usage(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = (
        ("before_mapped", ctypes.c_size_t * 4),
        ("mapped", ctypes.c_size_t),
        ("before_allocated", ctypes.c_size_t * 2),
        ("allocated", ctypes.c_size_t),
        ("rest", ctypes.c_size_t * 2),
    )


def used_bytes() -> int:
    """Before glibc 2.33 it is the resident size, which does not show freed memory being reused."""
    if usage := getattr(_LIBC, "mallinfo2", None):
        usage.restype = _Usage
        found = usage()
        return int(found.allocated + found.mapped)
    try:
        with open("/proc/self/statm", "rb") as pages:
            return int(pages.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def trim() -> None:
    """Gives freed memory back to the kernel, with glibc. Blocks, but does not hold the GIL."""
    if give_back := getattr(_LIBC, "malloc_trim", None):
        give_back(0)


def share_arenas() -> None:
    """Has threads that start from now on use the arenas that exist, with glibc.

    With one each, gRPC's threads kept 190 MB of freed memory that no other could use.
    """
    if hasattr(_LIBC, "gnu_get_libc_version"):
        _LIBC.mallopt(_M_ARENA_MAX, 1)
