import copy
import subprocess
import sys
from pathlib import Path
from shutil import copytree, ignore_patterns

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamscan
from streamscan.arrays import Floats, Floats2
from streamscan.jit import Struct, compiled, vectors


class Part(Struct):
    values: Floats

    def __init__(self, values):
        self.values = values


class Whole(Struct):
    calls: int
    scale: float
    table: Floats2
    parts: list[Part]
    extra: Part | None

    def __init__(self):
        self.scale, self.table, self.parts, self.extra = 2.0, np.zeros((1, 2)), [Part([1, 2]), Part([10, 20])], None

    @compiled
    def add_up(self):
        self.calls += 1
        for k in range(len(self.parts)):
            self._add(self.parts[k])
        if self.extra:
            self._add(self.extra)

    @compiled
    def _add(self, part):
        for i in range(len(part.values)):
            self.table[-1, i] += self.scale * part.values[i]


def test_python_and_compiled_code_see_each_others_changes():
    whole = Whole()
    whole.add_up()
    assert whole.calls == 1 and whole.table.tolist() == [[22, 44]]
    whole.scale, whole.table, whole.extra = 1, np.zeros((2, 2), int).T, Part(np.arange(4.0)[::2])
    whole.parts[0].values[:] = 0
    whole.add_up()
    assert whole.calls == 2 and whole.table.tolist() == [[0, 0], [10, 22]]
    with pytest.raises(ValueError, match="table has the shape"):
        whole.table = np.zeros(3)


def test_a_copy_has_memory_of_its_own():
    whole = Whole()
    whole.add_up()
    twin = copy.deepcopy(whole)
    twin.parts[1].values[:] = 0
    twin.add_up()
    assert (whole.calls, whole.table.tolist(), twin.calls, twin.table.tolist()) == (1, [[22, 44]], 2, [[24, 48]])


@given(st.lists(st.integers(-50, 50), min_size=1, max_size=12), st.floats(-60, 60))
def test_the_vector_functions_equal_numpys(numbers, x):
    values, edges = np.array(numbers, dtype=float), np.unique(numbers).astype(float)
    vectors.sort(rising := values.copy())
    assert vectors.quantile_of(rising, 0.9) == pytest.approx(np.quantile(values, 0.9))
    assert vectors.total_of(values) == values.sum()
    assert vectors.largest_of(values, x) == values.max(initial=x)
    assert vectors.code_count(np.abs(numbers)) == len(np.bincount(np.abs(numbers)))
    assert vectors.count_below(edges, x) == np.searchsorted(edges, x)
    assert vectors.interpolated(x, edges, edges**2) == pytest.approx(np.interp(x, edges, edges**2), abs=1e-9)


def test_cached_code_follows_a_change_in_another_file_and_the_loss_of_a_type(tmp_path):
    """As an upgrade would make."""
    package = copytree(Path(streamscan.__file__).parent, tmp_path / "streamscan", ignore=ignore_patterns("__pycache__"))
    script = "from streamscan.scans.bursts import share_able_to_drop as f; import numpy as n; "
    script += "print(f(n.full((1, 1), 50.0), n.zeros((1, 1)), 0.01))"

    def share():
        return float(subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path))

    assert share() == 1 and list(package.rglob("*.nbc"))
    tails = package / "scans" / "tails.py"
    tails.write_text(tails.read_text().replace("return -mean if", "return 0.0 if"))
    assert share() == 0.25
    for index in package.rglob("*.nbi"):
        index.write_bytes(index.read_bytes().replace(b"numba.core.types", b"numba.gone.types"))
    assert share() == 0.25
