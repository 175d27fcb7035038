"""How much memory a run may take."""

import os


def memory_budget() -> float:
    """The bytes that a run may take: most of the machine's memory."""
    try:
        return 0.8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 16e9
