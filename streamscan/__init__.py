"""Scan statistics on event streams."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamscan.api import Alert, Monitor, load_config, replay

__all__ = ["Alert", "Monitor", "load_config", "replay"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without the numerical libraries.
    if name in __all__:
        from streamscan import api

        return getattr(api, name)
    raise AttributeError(f"module 'streamscan' has no attribute {name!r}")
