"""The speed tricks that lean on JAX's internals: their names, their switch and their warning.

Each trick has a plain fallback that gives the same results to rounding error. The environment
variable `DYNMKT_DISABLE` switches tricks off, and one that fails by itself raises a warning.
"""

import enum
import os
import warnings

import jax

from dynmkt.errors import InputError, listing, suggestion


class FallbackWarning(UserWarning):
    """A speed trick could not be used. The results are the same, and take longer."""

    def __init__(self, trick: "Trick", reason: str) -> None:
        super().__init__(trick, reason)
        self.trick, self.reason = trick, reason

    def __str__(self) -> str:
        return (
            f"The speed trick {self.trick} fell back to a slower method, which changes no result. "
            f"{self.reason} DYNMKT_DISABLE={self.trick} switches off the trick and this warning."
        )


class Trick(enum.StrEnum):
    """A speed trick, whose value is its name in `DYNMKT_DISABLE` and in `dynmkt about`."""

    LEGACY_CODEGEN = enum.auto()
    FAST_COMPILE = enum.auto()
    ONE_KERNEL = enum.auto()
    VMAP_LAST_AXIS = enum.auto()
    BATCH_SKIP = enum.auto()
    VECTOR_LOG = enum.auto()
    DISK_CACHE = enum.auto()
    DIFFERENCING = enum.auto()

    @property
    def enabled(self) -> bool:
        """False if the user has switched this trick off, or if it is needless."""
        return self not in disabled() and not self.needless

    @property
    def needless(self) -> bool:
        """Whether the installed JAX is as fast without this trick."""
        return self in NEEDLESS_FROM and jax.__version_info__ >= NEEDLESS_FROM[self]

    def warn(self, reason: str) -> None:
        """Tell the user that this trick fell back. `reason` is a whole sentence."""
        warnings.warn(FallbackWarning(self, reason), stacklevel=1)


# The first release of JAX on which `benchmarks/tricks.py` found that a trick saves nothing.
NEEDLESS_FROM = {Trick.ONE_KERNEL: (0, 12), Trick.VECTOR_LOG: (0, 12)}


def disabled() -> tuple[Trick, ...]:
    """The tricks that `DYNMKT_DISABLE` names, with commas between them, or every one for `all`."""
    names = os.environ.get("DYNMKT_DISABLE", "").replace(",", " ").split()
    choices = [*map(str, Trick), "all"]
    for name in names:
        if name not in choices:
            raise InputError(
                f"DYNMKT_DISABLE names '{name}', which is not a speed trick."
                f"{suggestion(name, choices)} Choose from {listing(choices)}."
            )
    return tuple(trick for trick in Trick if trick in names or "all" in names)
