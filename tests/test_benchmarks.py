"""The benchmarks are too slow for CI, but a renamed module must not break them unseen."""

import re
from importlib import import_module

from benchmarks.__main__ import PAGE


def test_each_section_of_the_page_has_a_benchmark_that_imports():
    names = re.findall(r"<!-- (?!end )(\w+) -->", PAGE.read_text())
    assert len(names) > 20
    assert all(callable(import_module(f"benchmarks.{name}").measure) for name in names)
