"""Whether a request for a program holds any code but that of dynmkt and its libraries."""

import io
import pickle
from types import FunctionType
from typing import Any

# The disk cache knows the versions of these, or their behaviour does not change.
_KNOWN = frozenset(
    ("dynmkt", "jax", "jaxlib", "equinox", "numpyro", "numpy", "builtins", "collections", "copyreg")
)


class _Finder(pickle.Pickler):
    """Pickling visits all that an object holds, and this notes the module of any code among it."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.modules: set[str] = set()

    def persistent_id(self, obj: Any) -> str | None:
        is_code = isinstance(obj, type | FunctionType)
        self.modules.add((obj if is_code else type(obj)).__module__)
        return "code" if is_code else None


def is_own(request: Any) -> bool:
    """False if there is a user's class or function in it, whose name says nothing of its code."""
    finder = _Finder()
    try:
        finder.dump(request)
    except Exception:  # A user's object may refuse in any way.
        return False
    return {module.partition(".")[0] for module in finder.modules} <= _KNOWN
