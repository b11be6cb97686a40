"""Assembles the one self-contained HTML page."""

import base64
import hashlib
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import msgspec

_SCRIPTS = (
    "words.js",
    "elements.js",
    "charts.js",
    "terms.js",
    "map.js",
    "incidents.js",
    "monitor.js",
    "forecast.js",
    "scan.js",
    "main.js",
)


def render(data: dict[str, Any] | None) -> bytes:
    """The page with its data or, given none, the live page, which asks its server for them."""
    static = files("streamscan.web") / "static"
    scripts = [_plotly(), b"\n".join((static / name).read_bytes() for name in _SCRIPTS)]
    # Only these scripts may run, and nothing may be loaded from elsewhere.
    hashes = " ".join(f"'sha256-{base64.b64encode(hashlib.sha256(s).digest()).decode()}'" for s in scripts)
    policy = f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data:; base-uri 'none'"
    if data is None:
        policy += "; connect-src 'self'"
    page = (static / "page.html").read_bytes()
    page = page.replace(b"{policy}", policy.encode()).replace(b"{style}", (static / "page.css").read_bytes())
    # With no "<" left, users' text cannot end the element that holds it.
    content = msgspec.json.encode(data).replace(b"<", rb"\u003c")
    elements = [b'<script id="data" type="application/json">%s</script>' % content]
    elements += [b"<script>%s</script>" % script for script in scripts]
    return page.replace(b"{scripts}", b"\n".join(elements))


def _plotly() -> bytes:
    """The charting library, read from its package without the cost of importing that."""
    package = find_spec("plotly")
    assert package and package.origin
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_bytes()
