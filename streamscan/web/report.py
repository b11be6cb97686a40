"""The report of a replay."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import msgspec

from streamscan.errors import RunError
from streamscan.ingest.tally import Tally
from streamscan.timeline.calendar import iso
from streamscan.web import page, view
from streamscan.web.export import Export, Row
from streamscan.web.recorder import Recorder

COLUMNS = (
    "incident", "monitor", "detector", "status", "time", "start", "end", "direction", "streams", "locations",
    "attributes", "terms", "observed", "expected", "score", "p_value", "recurrence_days", "summary",
)  # fmt: skip


@dataclass(frozen=True)
class Section:
    """One monitor's part of a report. Unlike a recorder, it can pass between processes."""

    rows: Sequence[Row]
    page: dict[str, Any]

    @classmethod
    def of(cls, recorder: Recorder, tally: Tally | None, page: bool) -> Self:
        """Without `page`, it serves only for the exports."""
        rows, data = incidents([recorder]).rows, {}
        if page:
            status = recorder.monitor.status()
            data = view.overview(recorder.monitor.settings.name, recorder, status) | view.detail(recorder)
            if tally and tally.rejected:
                lost = f"{tally.rejected:,} of the feed's {tally.read:,} rows could not be used"
                data["warnings"] = [lost, *status.warnings]
        return cls(rows, data)


def is_page(path: Path) -> bool:
    return path.suffix.lower() not in (".csv", ".geojson")


def write_report(path: str | os.PathLike[str], recorders: Sequence[Recorder]) -> None:
    """Write the page or, to a name that ends in .csv or .geojson, the incidents alone."""
    write_sections(Path(path), [Section.of(recorder, None, is_page(Path(path))) for recorder in recorders])


def write_sections(path: Path, sections: Sequence[Section]) -> None:
    export = Export(COLUMNS, [row for section in sections for row in section.rows])
    write_as_named(path, export, lambda: {"monitors": [section.page for section in sections]})


def write_as_named(path: Path, export: Export, page_data: Callable[[], dict[str, Any]]) -> None:
    """Write one of the exports, or the page that offers both, as the file's suffix asks."""
    forms = {"csv": export.csv, "geojson": export.geojson}
    if form := forms.get(path.suffix.lower()[1:]):
        content = form()
    else:
        downloads = {suffix: form().decode() for suffix, form in forms.items()}
        content = page.render(page_data() | {"downloads": downloads})
    try:
        path.write_bytes(content)
    except OSError as error:
        raise RunError(f"{path}: cannot write the report: {error.strerror}") from None


def incidents(recorders: Sequence[Recorder]) -> Export:
    """A row per incident: its peak, with the status and times of the whole."""
    rows = []
    for recorder in recorders:
        for record in recorder.incidents():
            fields = msgspec.structs.asdict(record.peak) | {
                "status": "open" if record.open else "close",
                "time": iso(record.detected),
                "start": iso(record.start),
                "end": iso(record.end),
            }
            rows.append(Row(fields, record.peak.locations, recorder.basemap))
    return Export(COLUMNS, rows)
