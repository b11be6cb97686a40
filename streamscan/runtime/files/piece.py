"""What a followed file and a pipe have in common."""

from dataclasses import dataclass
from typing import Any, Protocol

BLOCK_BYTES = 1 << 20


@dataclass(frozen=True)
class Piece:
    data: bytes = b""
    begins: bool = False
    """The data starts a new text, which may have its own header."""
    ends: bool = False
    """The text is complete, even if its last line has no line break."""
    lost: bool = False
    """Something may be missing before this."""
    present: bool = True
    """False while there is no file, which is not the same as silence."""
    unread: int = 0
    """Bytes known to be waiting."""


class Bytes(Protocol):
    def read(self) -> Piece | None:
        """Never waits. None means that nothing more will come."""

    def state(self) -> dict[str, Any]: ...

    def load(self, state: dict[str, Any]) -> None: ...

    def close(self) -> None: ...
