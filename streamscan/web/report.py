"""The report of a replay."""

import os
from collections.abc import Sequence
from pathlib import Path

from streamscan.web import export, page, view
from streamscan.web.recorder import Recorder


def write_report(path: str | os.PathLike[str], recorders: Sequence[Recorder]) -> None:
    """Write the page or, to a name that ends in .csv or .geojson, the incidents alone."""
    path = Path(path)
    render = {".csv": export.to_csv, ".geojson": export.to_geojson}.get(path.suffix.lower(), _page)
    path.write_bytes(render(recorders))


def _page(recorders: Sequence[Recorder]) -> bytes:
    monitors = [
        view.overview(recorder.monitor.settings.name, recorder, recorder.monitor.status())
        | view.detail(recorder)
        for recorder in recorders
    ]
    downloads = {"csv": export.to_csv(recorders).decode(), "geojson": export.to_geojson(recorders).decode()}
    return page.render({"monitors": monitors, "downloads": downloads})
