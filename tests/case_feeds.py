"""Synthetic case-level records, with attributes and text, for tests and benchmarks."""

import numpy as np

from streamscan.config.units import DAY
from streamscan.ingest.batch import Batch, Labels
from tests.feeds import MONDAY

ATTRIBUTES = ["age", "sex"]
AGES = ["0-19", "20-39", "40-59", "60+"]
_THEMES, _WORDS_PER_THEME, _RARE_WORDS = 12, 15, 5000


def quiet_cases(counts, seed=0, step=DAY, start=MONDAY):
    """One record per case of `counts`, shaped (slices, places) or (slices, streams, places).

    Records have `age`, `sex` and `text`. Age depends on the place, and sex and the theme of the text on age.
    Places are p0, p1, ... and streams s0, s1, ... A NaN count gives one record that marks its cell as missing.
    """
    rng = np.random.default_rng(seed)
    cube = np.asarray(counts, dtype=float).reshape(len(counts), -1, np.shape(counts)[-1])
    cells = np.repeat(np.arange(cube.size), np.nan_to_num(cube, nan=1).astype(int).ravel())
    slices, stream, place = np.unravel_index(cells, cube.shape)
    age = _pick(rng.dirichlet(np.full(len(AGES), 2.0), cube.shape[2]), place, rng)
    sex = (rng.random(len(age)) < 0.3 + 0.13 * age).astype(np.int64)
    theme = _pick(rng.dirichlet(np.ones(_THEMES), len(AGES)), age, rng)
    labels = {
        "stream": Labels(stream, [f"s{i}" for i in range(cube.shape[1])]),
        "location": Labels(place, [f"p{i}" for i in range(cube.shape[2])]),
        "age": Labels(age, AGES),
        "sex": Labels(sex, ["F", "M"]),
        "text": _texts(theme, rng),
    }
    return Batch(start + slices * step, np.where(np.isnan(cube.ravel()[cells]), np.nan, 1.0), labels)


def _pick(shares, group, rng):
    """For each record, a draw from its group's row of `shares`."""
    return (rng.random((len(group), 1)) > np.cumsum(shares, axis=1)[group, :-1]).sum(axis=1)


def _texts(theme, rng):
    """Three words of the theme, and now and then a rare one."""
    zipf = 1 / np.arange(1, _WORDS_PER_THEME + 1)
    words = rng.choice(_WORDS_PER_THEME, (len(theme), 3), p=zipf / zipf.sum()) + theme[:, None] * _WORDS_PER_THEME
    rare = np.where(rng.random(len(theme)) < 0.2, rng.integers(1, _RARE_WORDS, len(theme)), 0)
    spelt = ["".join(letters) for letters in rng.choice(list("abcdefghiklmnoprstuvw"), (2 * _RARE_WORDS, 7))]
    spelt[_RARE_WORDS] = ""
    rows = np.column_stack([np.sort(words), rare + _RARE_WORDS]).tolist()
    return Labels.of(" ".join(spelt[word] for word in row).rstrip() for row in rows)


def planted(batch, time, **labels):
    """The batch with a record added at each time. Every label is one text, or a list with one for each record."""
    time = np.asarray(time, dtype=np.int64)
    columns = {
        name: Labels.of(np.broadcast_to(labels.get(name, column.names[0]), time.shape).tolist())
        for name, column in batch.labels.items()
    }
    joined = Batch.concat([batch, Batch(time, np.ones(len(time)), columns)])
    return joined[np.argsort(joined.time, kind="stable")]


def flagged_cases(counts, flags, seed=0):
    """Like `quiet_cases`, with yes-or-no attributes f0, f1, ... that depend on each other and on the place."""
    rng = np.random.default_rng(seed)
    batch = quiet_cases(counts, seed)
    place, kinds = batch.labels["location"].codes, 4
    kind = _pick(rng.dirichlet(np.ones(kinds), np.shape(counts)[-1]), place, rng)
    present = rng.random((len(batch), flags)) < rng.beta(1, 3, (kinds, flags))[kind]
    labels = {f"f{i}": Labels(present[:, i].astype(np.int64), ["no", "yes"]) for i in range(flags)}
    return Batch(batch.time, batch.count, batch.labels | labels)
