"""Refuse work that would not fit in memory, before it starts."""

from mrakit._engine.rows import working_bytes

#: What is always allowed, in bytes: ``working_memory`` may be set low just to get small batches.
_ALWAYS_ALLOWED = 2**26


def check_memory(n_bytes: int, what: str, way_out: str) -> None:
    """Raise a ValueError if ``what`` needs more than scikit-learn's ``working_memory``."""
    allowed = max(working_bytes(), _ALWAYS_ALLOWED)
    if n_bytes > allowed:
        raise ValueError(
            f"{what} needs about {n_bytes / 2**20:,.0f} MiB of memory, and working_memory allows "
            f"{allowed / 2**20:,.0f} MiB. {way_out}, or raise the limit with "
            f"sklearn.set_config(working_memory={n_bytes // 2**20 + 1})."
        )
