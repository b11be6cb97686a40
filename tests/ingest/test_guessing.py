"""Feeds in the shapes that publishers give them: each is read rightly, or met with a question that can be answered."""

import json
import shlex
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from streamscan.cli.keys import parse_keys
from streamscan.config.load import load_config
from streamscan.errors import InputError
from streamscan.inference.choices import Question
from streamscan.inference.description import describe
from streamscan.inference.proposal import propose
from streamscan.ingest.feed import Feed
from streamscan.ingest.lines import LineDecoder
from tests.ingest.samples import saved
from tests.ingest.test_commands import configure, run

DAYS = pd.date_range("2022-03-01", periods=120)
TOWNS = ["Ash", "Elm", "Fir", "Oak"]


def rng(seed=0):
    return np.random.default_rng(seed)


def counts(mean, seed=0, rows=120):
    return rng(seed).poisson(mean, rows)


def daily(**columns):
    return pd.DataFrame({"date": DAYS.date, **columns})


def by_town(name="town", towns=TOWNS, **columns):
    """Each column is a function of the town's number."""
    parts = [daily(**{name: town}, **{k: make(n) for k, make in columns.items()}) for n, town in enumerate(towns)]
    return pd.concat(parts).sort_values("date", kind="stable")


def new_cases(n):
    return counts(20 + 9 * n, n)


def with_sum(frame, column, label, extra=0):
    total = frame.groupby("date", as_index=False).sum(numeric_only=True).assign(**{column: label})
    total["cases"] += extra
    return pd.concat([frame, total])


def moments(rows, days=90):
    seconds = np.sort(rng(9).integers(0, days * 86400, rows))
    return pd.Timestamp("2022-01-01") + pd.to_timedelta(seconds, "s")


def events(rows=900, style="%Y-%m-%d %H:%M:%S", **columns):
    return pd.DataFrame({"Date": moments(rows).strftime(style), "District": rng(1).choice(TOWNS, rows), **columns})


def polled(jitter, value, rows=400):
    parts = []
    for n, host in enumerate(TOWNS):
        seconds = 60 * np.arange(rows) + rng(n).uniform(*jitter, rows).round()
        parts.append(pd.DataFrame({"time": pd.Timestamp("2022-01-01") + pd.to_timedelta(seconds, "s"), "host": host}))
    return pd.concat(parts).assign(Value=value)


def wander(rows, seed=0):
    return 15 + np.cumsum(rng(seed).normal(0, 0.2, rows)).round(2)


def written(folder, frame):
    return saved(folder, frame.to_csv(index=False))


def reading(proposal):
    """The keys that say what is watched, besides the time."""
    keys = {key: choice.value for key, choice in proposal.choices.items()}
    found = {**keys["fields"], **keys.get("format", {})}
    found |= {key: keys[key] for key in ("measure", "cumulative", "where") if key in keys}
    return {key: value for key, value in found.items() if key != "time"}


CODES = rng(2).choice([110, 486, 820, 1310, 2820], 900)
CASES, TESTS = counts(30), counts(900, 1)
ALL_CASES = sum(new_cases(n).sum() for n in range(len(TOWNS)))
AVERAGE = pd.Series(CASES).rolling(7).mean()
POINTS = rng(3).uniform([41.8, -87.7], [41.9, -87.6], (900, 2)).round(6)
EVENTS, TOWN_CASES = {"location": "District"}, {"location": "town", "count": "cases"}
SHARE = {"count": "sick", "total": "seen", "measure": "proportion"}
AGES = pd.concat(
    by_town(age=lambda n, age=age: age, cases=lambda n, seed=seed: counts(12, 10 * seed + n))
    for seed, age in enumerate(["0-17", "18-64", "65+"])
)
REGIONS = [
    with_sum(by_town(towns=towns, cases=lambda n, seed=seed: counts(30, seed + n)), "town", name)
    for seed, name, towns in ((0, "North", TOWNS), (9, "South", ["Bay", "Cove", "Dune"]))
]
NATION = with_sum(pd.concat(r[r.town.isin(["North", "South"])] for r in REGIONS), "town", "Land").query("town=='Land'")

READINGS = {
    # Numbers that are not counts
    "a code on events with month-first times": (events(style="%m/%d/%Y %I:%M %p", kind_of=CODES), EVENTS),
    "a code on events with dates alone": (events(style="%d.%m.%Y", statute=CODES), EVENTS),
    "a code on rare events": (events(60, "%Y-%m-%d", statute=CODES[:60]).drop_duplicates("Date"), EVENTS),
    "postal codes and years on events": (
        events(style="%m/%d/%Y", plz=rng().integers(10115, 10140, 900), built=rng().integers(1950, 2020, 900)),
        EVENTS,
    ),
    "injuries in crashes": (events(style="%Y-%m-%d", **{"Number of injured": counts(0.3, rows=900)}), EVENTS),
    "a code, a year and a population before the counts": (
        by_town(ags=lambda n: 5111 + n, jahr=lambda n: 2022, einwohner=lambda n: 900 * n + 70, faelle=new_cases),
        {"location": "town", "count": "faelle"},
    ),
    "numeric codes as the places": (
        by_town("plz", [10115, 10117, 10119, 10178], faelle=new_cases),
        {"location": "plz", "count": "faelle"},
    ),
    "a small code for each place, and the month": (
        by_town(nummer=lambda n: n + 1, mese=lambda n: DAYS.month, casi=new_cases),
        {"location": "town", "count": "casi"},
    ),
    "cases that share a row": (
        events(style="%Y-%m-%d", AnzahlNeu=1 + counts(0.3, rows=900)),
        EVENTS | {"count": "AnzahlNeu"},
    ),
    "a flag": (daily(ferie=(DAYS.day_of_week > 4).astype(int), accessi=CASES), {"count": "accessi"}),
    "a moving average": (daily(glatt=AVERAGE.round(1), faelle=CASES), {"count": "faelle"}),
    "a rounded moving average": (daily(glatt=AVERAGE.round(), faelle=CASES), {"count": "faelle"}),
    "a moving sum": (daily(woche=(7 * AVERAGE).round(), faelle=CASES), {"count": "faelle"}),
    "a rate beside its counts": (
        daily(beds=300 + counts(2), admitted=CASES, idx=(CASES / 7.3).round(2)),
        {"count": "admitted"},
    ),
    "a rounded rate alone": (daily(**{"cases per 100k": CASES}), {"value": "cases per 100k", "measure": "value"}),
    "counts per day": (daily(**{"cases per day": CASES}), {"count": "cases per day"}),
    "weather beside named counts": (daily(temp=wander(120), wind=counts(9), visits=CASES), {"count": "visits"}),
    "corrections": (daily(faelle=np.where(np.arange(120) % 40, CASES, -3)), {"count": "faelle"}),
    "a few repeated rows": (pd.concat([daily(faelle=CASES), daily(faelle=CASES)[:4]]), {"count": "faelle"}),
    # Running totals
    "running totals": (by_town(cases=lambda n: new_cases(n).cumsum()), TOWN_CASES | {"cumulative": True}),
    "large running totals with a correction": (
        daily(casi=10**6 + np.where(np.arange(120) == 50, -900, rng().integers(2000, 9000, 120)).cumsum()),
        {"count": "casi", "cumulative": True},
    ),
    "a counter that resets": (
        daily(sent=np.concatenate([part.cumsum() for part in np.split(CASES, 4)])),
        {"count": "sent", "cumulative": True},
    ),
    "two columns of running totals": (
        by_town(
            fips=lambda n: 19001 + n, cases=lambda n: new_cases(n).cumsum(), deaths=lambda n: counts(0.1, n).cumsum()
        ),
        {"location": "town", "wide": "stream", "cumulative": True},
    ),
    "running totals beside the new counts": (daily(totale=CASES.cumsum(), nuovi=CASES), {"count": "nuovi"}),
    "running totals under dates": (
        by_town(cases=lambda n: new_cases(n).cumsum())
        .pivot(index="town", columns="date", values="cases")
        .reset_index(),
        {"location": "town", "wide": "time", "cumulative": True},
    ),
    "counts that grow": (daily(cases=counts(np.geomspace(5, 500, 120))), {"count": "cases"}),
    "years of steady growth": (
        pd.DataFrame({"year": range(1990, 2020), "n": np.arange(30) * 900 + 5000}),
        {"count": "n"},
    ),
    # Rows and columns that sum the others
    "a national row": (
        with_sum(by_town(cases=new_cases), "town", "Land"),
        TOWN_CASES | {"where": {"town": {"not": "Land"}}},
    ),
    "a total that includes unknown places": (
        with_sum(by_town(cases=new_cases), "town", "All towns", extra=counts(25)),
        TOWN_CASES | {"where": {"town": {"not": "All towns"}}},
    ),
    "regions and a nation": (
        pd.concat([*REGIONS, NATION]),
        TOWN_CASES | {"where": {"town": {"not": ["North", "South", "Land"]}}},
    ),
    "a column of levels": (
        pd.concat(
            [
                by_town(cases=new_cases).assign(tier="local"),
                with_sum(by_town(cases=new_cases), "town", "Land")[480:].assign(tier="top"),
            ]
        ),
        TOWN_CASES | {"where": {"tier": {"not": "top"}}},
    ),
    "a row for all ages": (
        pd.concat([AGES, AGES.groupby(["date", "town"], as_index=False).cases.sum().assign(age="0+")]),
        TOWN_CASES | {"where": {"age": {"not": "0+"}}},
    ),
    "a place as large as the rest": (by_town(cases=lambda n: counts(20 if n else 60, n)), TOWN_CASES),
    "a column that sums the others": (
        daily(Land=CASES + TESTS + counts(5), Ash=CASES, Elm=TESTS, Fir=counts(5)),
        {"wide": "location", "columns": ["Ash", "Elm", "Fir"]},
    ),
    # Numerators and denominators
    "a percentage shows the pair": (daily(seen=TESTS, sick=CASES, x1=(100 * CASES / TESTS).round(2)), SHARE),
    "a numerator that sums age groups": (
        daily(
            pct=((CASES + counts(8)) / TESTS).round(4),
            young=CASES,
            old=counts(8),
            sick=CASES + counts(8),
            sites=counts(40, 5),
            seen=TESTS,
        ),
        SHARE,
    ),
    "errors among requests": (
        daily(requests=TESTS, errors=CASES),
        {"count": "errors", "total": "requests", "measure": "proportion"},
    ),
    "cases are no denominator": (
        daily(cases=TESTS, deaths=CASES, fatality=(CASES / TESTS).round(4)),
        {"wide": "stream", "columns": ["cases", "deaths"]},
    ),
    # Positions
    "point text beside coordinates": (
        events(Location=[f"POINT ({x} {y})" for y, x in POINTS], Latitude=POINTS[:, 0], Longitude=POINTS[:, 1]),
        {"lat": "Latitude", "lon": "Longitude"},
    ),
    "point text that repeats": (events(Location=[f"({y}, {x})" for y, x in POINTS[np.arange(900) % 50]]), EVENTS),
    # Measurements
    "counts polled a little late": (polled((0, 4), counts(20, rows=1600)), {"location": "host", "count": "Value"}),
    "counts polled early and late": (
        polled((-2, 2), counts(20, rows=1600)),
        {"location": "host", "value": "Value", "measure": "value"},
    ),
    "readings polled unevenly": (
        polled((-15, 15), rng().normal(5, 1, 1600)),
        {"location": "host", "value": "Value", "measure": "value"},
    ),
    "readings at random times": (
        pd.DataFrame({"time": moments(900), "pegel": wander(900)}),
        {"value": "pegel", "measure": "value"},
    ),
    "latencies of single requests": (events(latency=rng().exponential(0.2, 900)), EVENTS),
    # Wide tables
    "a rate for each place": (
        daily(**{town: new_cases(n) / 7.3 for n, town in enumerate(TOWNS)}),
        {"wide": "location", "measure": "value"},
    ),
    "unlike measurements": (
        daily(pressure=1000 + wander(120, 1), wind=5 + wander(120, 2) / 9),
        {"wide": "stream", "measure": "value"},
    ),
    "several measurements at each site": (
        by_town(no2=lambda n: wander(120, n), humid=lambda n: counts(60, n), o3=lambda n: wander(120, n + 9)),
        {"location": "town", "wide": "stream", "measure": "value"},
    ),
    "a stock beside counts": (daily(letti=300 + counts(2), casi=CASES), {"wide": "stream"}),
    "places and their average": (
        daily(Ash=CASES, Elm=TESTS, Tiny=counts(0.05).clip(0, 1), Mean=(CASES + TESTS) / 2),
        {"wide": "location", "columns": ["Ash", "Elm", "Tiny"]},
    ),
    "abbreviations that look like words": (
        daily(IA=CASES, ID=TESTS, MA=counts(7), OH=counts(9, 4)),
        {"wide": "location"},
    ),
}


@pytest.mark.parametrize("name", READINGS)
def test_what_is_watched(tmp_path, name):
    frame, expected = READINGS[name]
    proposal = propose(written(tmp_path, frame))
    assert reading(proposal) == expected
    assert load_config(saved(tmp_path, proposal.to_yaml(), "a.yaml")).monitors[0] == proposal.settings


QUESTIONS = {
    "several unknown counts": (
        daily(**{"it's $HOME; a": CASES, "b=c.d": TESTS, "x1": wander(120)}),
        [
            {"value": "x1", "measure": "value"},
            {"wide": "stream", "columns": ["it's $HOME; a", "b=c.d"]},
            {"count": "it's $HOME; a"},
            {"count": "b=c.d"},
        ],
    ),
    "no field left for the headings": (
        by_town(disease=lambda n: "flu", vorher=new_cases, nachher=lambda n: counts(50, n)),
        [{"location": "town", "stream": "disease", "count": name} for name in ("vorher", "nachher")],
    ),
    "several proportions": (
        daily(seen=TESTS, a=CASES, b=counts(50, 7), pa=(CASES / TESTS).round(4), pb=(counts(50, 7) / TESTS).round(4)),
        [SHARE | {"count": "a"}, SHARE | {"count": "b"}],
    ),
    "a short rise": (
        daily(cases=np.cumsum(rng().integers(200, 900, 120)))[:15],
        [{"count": "cases", "cumulative": answer} for answer in ("false", "true")],
    ),
    "some streams accumulate": (
        by_town("metric", ["sent", "queued"], count=lambda n: counts(20) if n else counts(20).cumsum()),
        [
            {"stream": "metric", "count": "count", "cumulative": "true", "where": {"metric": ["sent"]}},
            {"stream": "metric", "count": "count", "cumulative": "false", "where": {"metric": {"not": ["sent"]}}},
        ],
    ),
    "a row a little above the sum": (
        with_sum(by_town(cases=new_cases), "town", "Land: 1", extra=counts(6)),
        [TOWN_CASES | {"where": {}}, TOWN_CASES | {"where": {"town": {"not": "Land: 1"}}}],
    ),
    "a number of units on each row": (
        events(style="%Y-%m-%d", num_units=1 + counts(1, rows=900)),
        [EVENTS, EVENTS | {"count": "num_units"}],
    ),
    "values at random times": (
        events(value=counts(20, rows=900)),
        [EVENTS | {"value": "value", "measure": "value"}, EVENTS | {"count": "value"}, EVENTS],
    ),
}


def follow(advice):
    """The keys that a shell would pass, if the flags at the end of this line were pasted into it."""
    arguments = shlex.split(advice[advice.index("--set ") :])
    assert set(arguments[::2]) == {"--set"}
    return parse_keys(arguments[1::2], None)


@pytest.mark.parametrize("name", QUESTIONS)
def test_each_answer_to_a_question_gives_the_reading_that_it_offers(tmp_path, name):
    frame, expected = QUESTIONS[name]
    feed = written(tmp_path, frame)
    with pytest.raises(Question) as question:
        propose(feed)
    proposals = [propose(feed, follow(line)) for line in str(question.value).splitlines()[1:]]
    assert list(map(reading, proposals)) == expected
    for proposal in proposals:
        assert Feed(feed, proposal.settings).tally.rejected == 0


def test_the_advice_on_a_file_without_dates_works_or_is_not_given(tmp_path):
    feed = written(tmp_path, pd.DataFrame({"t": 44000 + np.arange(120), "n": CASES}))
    with pytest.raises(InputError) as error:
        propose(feed)
    assert describe(Feed(feed, propose(feed, follow(str(error.value))).settings)).endswith("to 15 October 2020")
    with pytest.raises(InputError, match="each row needs its date"):
        propose(written(tmp_path, pd.DataFrame({"name": TOWNS * 30, "n": CASES})))


def test_no_column_is_suggested_for_text_that_has_none(tmp_path):
    saved(tmp_path, "Mar  1 09:30:00 web1 cron: job started\n" * 20)
    with pytest.raises(InputError, match="do not split into columns") as error:
        run("replay", "-c", configure(tmp_path))
    assert "fields" not in str(error.value)


def test_a_map_that_is_given_rules_out_a_grid(tmp_path):
    feed = written(tmp_path, events(Latitude=POINTS[:, 0], Longitude=POINTS[:, 1]))
    places = saved(tmp_path, "location,x,y\n" + "".join(f"{t},{n},0\n" for n, t in enumerate(TOWNS)), "towns.csv")
    settings = propose(feed, parse_keys([f"locations={places}"], None)).settings
    assert (settings.fields["location"], settings.grid, settings.detectors[1].kind) == ("District", None, "subset")


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        (
            "a code on events with month-first times",
            "900 events, one a row, in 4 districts, from 1 January to 31 March 2022",
        ),
        (
            "a national row",
            f"{ALL_CASES:,} events under 'cases', summed from 480 rows, in 4 towns",
        ),
        (
            "running totals",
            f"480 rows of running totals under 'cases', which end at {ALL_CASES:,} in all",
        ),
        ("errors among requests", f"{CASES.sum():,} under 'errors' out of {TESTS.sum():,} under 'requests'"),
        ("a rounded rate alone", f"120 measurements under 'cases per 100k', between {CASES.min()} and {CASES.max()}"),
        ("a stock beside counts", "summed from 240 cells, in 2 streams, from 1 March to 28 June 2022"),
        ("counts polled a little late", "in 4 hosts, from 00:00 to 06:39 on 1 January 2022 (UTC)"),
    ],
)
def test_what_was_understood_has_the_files_own_figures(tmp_path, name, sentence):
    assert sentence in run("init", written(tmp_path, READINGS[name][0])).stderr


def test_hosts_that_are_polled_in_turn_keep_their_own_step():
    start = datetime(2022, 1, 1)
    rows = [{"time": start + timedelta(seconds=20 * i), "host": i % 3, "count": n} for i, n in enumerate(counts(9))]
    assert str(propose(rows).settings.slice) == "1m"


def test_every_count_of_an_object_is_watched_in_a_replay_and_live(tmp_path):
    rows = [
        {"day": str(day), "calls": int(a), "visits": int(b)} for day, a, b in zip(DAYS.date, TESTS, CASES, strict=True)
    ]
    feed = saved(tmp_path, "".join(f"{json.dumps(row)}\n" for row in rows), "feed.jsonl")
    settings = propose(feed).settings
    for batch in (next(Feed(feed, settings).batches()), LineDecoder(settings, "feed").decode(feed.read_bytes()).batch):
        assert np.bincount(batch.labels["stream"].codes, batch.count).tolist() == [TESTS.sum(), CASES.sum()]


def test_any_key_can_be_set_with_or_without_a_configuration(tmp_path):
    spiked = CASES + 200 * (DAYS.date == date(2022, 6, 1))
    feed = written(tmp_path, daily(cases=TESTS, other=spiked).rename(columns={"date": "time"}))
    flags = ["--set", "fields.count=Other", "--set", "detectors=[{kind: burst}]", "--set", "baseline.warmup=30d"]
    for result in (run("replay", feed, *flags), run("replay", "-c", configure(tmp_path), *flags)):
        assert json.loads(result.stdout.splitlines()[0])["observed"] == spiked.max()
        assert result.stderr.index(f"understood: {spiked.sum():,} events") < result.stderr.index("1 incident opened")


@pytest.mark.parametrize(
    ("pair", "words"),
    [
        ("count=cases", "did you mean `fields.count`"),
        ("fields.count", "give a key and a value"),
        ("fields.count=casse", "names 'casse', but the columns are 'date', 'cases'"),
        ("fields.cuont=cases", "--set fields.cuont: no such record field"),
        ("fields=cases", "as in fields.KEY=VALUE"),
        ("slice=soon", "--set slice: "),
        ("measure=proportion", "fields.total"),
        ("where.date={not: [", "write a list like"),
        ("format.columns=[nil]", "`format.columns` names 'nil'"),
        ("format.columns=cases", "must be a list"),
    ],
)
def test_a_mistake_in_a_flag_is_named(tmp_path, pair, words):
    with pytest.raises(InputError) as error:
        run("init", written(tmp_path, daily(cases=CASES)), "--set", pair)
    assert words in str(error.value)
