"""A forecast as it is printed and published."""

import msgspec


class Place(msgspec.Struct, frozen=True):
    rank: int
    location: str
    expected: float
    """Events in the period."""
    probability: float
    """Of at least one event."""
    ratio: float
    """Its share of the period's events over its long-run share."""
    near: list[str]
    """The indicators whose nearby clusters raise its risk."""


class Indicator(msgspec.Struct, frozen=True):
    stream: str
    p_value: float
    used: bool


class Catch(msgspec.Struct, frozen=True):
    """The share of events that fell in the `top` share of places, as ranked beforehand in three ways."""

    top: float
    places: int
    forecast: float | None
    long_run: float | None
    last_period: float | None


class Comparison(msgspec.Struct, frozen=True):
    """A mean over `count` pairs of a place and a period, for the forecast and for the long-run map."""

    count: int
    forecast: float | None
    long_run: float | None


class Band(msgspec.Struct, frozen=True):
    """`count` forecasts of similar `probability`, and the share of them that an event followed."""

    count: int
    probability: float
    observed: float


class BackTestResult(msgspec.Struct, frozen=True):
    periods: int
    events: float
    caught: list[Catch]
    newly_affected: Comparison
    """Of the places with an event after four periods without, the share that were in the top 5% of quiet places."""
    log_score: Comparison
    """Minus the log probability of whether a place had an event. Lower is better."""
    calibration: list[Band]


class Forecast(msgspec.Struct, frozen=True, kw_only=True):
    """Like an alert, it holds event times only, so the same records give the same bytes."""

    schema: int = 1
    id: str
    monitor: str
    target: str
    start: str
    end: str
    expected: float
    places: list[Place]
    indicators: list[Indicator]
    backtest: BackTestResult

    def to_json(self) -> str:
        return msgspec.json.encode(self).decode()


def rounded(number: float) -> float:
    """Short to read, and free of the last bits, in which processors may differ."""
    return float(f"{number:.4g}")
