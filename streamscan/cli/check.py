"""`streamscan check`: validates a configuration and the files that it names."""

from typing import TYPE_CHECKING, Any

from streamscan.cli.common import ConfigOption, print_results, say

if TYPE_CHECKING:
    from streamscan.config.monitor import MonitorSettings


def check(config: ConfigOption) -> None:
    """Validate a configuration, its locations and edges, and the first rows of its feeds. No broker is asked."""
    from streamscan.config.load import load_config

    rows = [_check_monitor(settings) for settings in load_config(config).monitors]
    print_results(rows, list(rows[0]))
    say(f"{config}: valid")


def _check_monitor(settings: "MonitorSettings") -> dict[str, Any]:
    from streamscan.errors import InputError
    from streamscan.ingest.locations import map_notes, read_geography
    from streamscan.ingest.source import preview
    from streamscan.monitor.core import MonitorCore

    if not settings.topic and not settings.file:
        say(f"{settings.name}: it has no `topic` and no `file`, so a feed must be named on the command line")
    one_off = any(getattr(detector, "is_one_off", False) for detector in settings.detectors)
    monitor = MonitorCore(settings, read_geography(settings), once=one_off)
    if one_off:
        say(f"{settings.name}: only `streamscan scan` can run it")
    for note in map_notes(settings):
        say(note)
    if settings.file and str(settings.file) != "-" and not settings.file.is_fifo():
        try:
            lines = preview(settings.file, settings)
        except InputError as error:
            if not settings.topic or settings.file.exists():
                raise
            lines = [f"{error}; only `run` can use monitor {settings.name!r}"]
        for line in lines:
            say(line)
    return {
        "monitor": settings.name,
        "source": settings.topic or (settings.file and str(settings.file)),
        "slice": str(settings.slice),
        "places": len(monitor.geography.names) or None,
        "detectors": [runner.name for runner in monitor.runners],
    }
