import re
from collections import Counter
from pathlib import Path

import streamscan


def test_no_two_classes_share_a_name():
    # Not by `ast`: in Python 3.11 that fails if the collector logs another test's traceback meanwhile.
    sources = (path.read_text() for path in Path(streamscan.__file__).parent.rglob("*.py"))
    names = Counter(name for source in sources for name in re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
