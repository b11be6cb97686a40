"""numba's cache of machine code on disk, made to notice a change in any function that was compiled into an entry."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[1]
_CALLED = ("jit", "scans", "baselines", "significance", "detectors/temporal")
"""The folders whose compiled functions other files call. Each may call those before it."""


class MachineCode(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        file = Path(function.__code__.co_filename)
        last = next((i for i, folder in enumerate(_CALLED) if file.is_relative_to(_ROOT / folder)), len(_CALLED) - 2)
        self._cache_file._source_stamp = self._cache_file._source_stamp, *map(_digest, _CALLED[: last + 1])

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Loading needs only the runtime. numba would first import all that it can compile, for a third of a second."""
        rtsys.initialize(target_context)
        try:
            found = self._load_overload(sig, target_context)
        except Exception:  # the files are damaged, or name a class of another release
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can give one file to two signatures.
        return found if found and found.signature.args == sig else None


@cache
def _digest(folder: str) -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted((_ROOT / folder).rglob("*.py")))).digest()
