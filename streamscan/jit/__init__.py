"""How hot loops are compiled. Only this package touches numba."""

from streamscan.jit.functions import compilable, compiled
from streamscan.jit.structs import Struct

__all__ = ["Struct", "compilable", "compiled"]
