"""A forecast in plain sentences."""

from datetime import datetime, timedelta

from streamscan.alerts.wording import amount
from streamscan.studies.forecast.backtest import NEW_TOP
from streamscan.studies.forecast.message import Forecast
from streamscan.timeline.calendar import Calendar


def headline(forecast: Forecast, calendar: Calendar) -> str:
    start, end = (datetime.fromisoformat(time).astimezone(calendar.zone) for time in (forecast.start, forecast.end))
    span = f"from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"
    if calendar.length.follows_calendar:
        first, last = start.date(), end.date() - timedelta(days=1)
        span = f"on {first}" if first == last else f"from {first} to {last}"
    return f"{forecast.monitor}: {amount(forecast.expected)} {forecast.target or 'events'} expected {span}"


def indicator_words(forecast: Forecast) -> list[str]:
    if not forecast.indicators:
        return ["No indicator was tested, so the forecast rests on the target's own past."]
    return [
        f"Indicator {indicator.stream}: {'used' if indicator.used else 'not used, too little sign that it leads'} "
        f"(p = {indicator.p_value:.2g})."
        for indicator in sorted(forecast.indicators, key=lambda indicator: indicator.p_value)
    ]


def backtest_words(forecast: Forecast) -> str:
    result = forecast.backtest
    catch, new, score = result.caught[1], result.newly_affected, result.log_score
    if catch.forecast is None:
        return "Back-test: no event has followed a forecast yet."
    words = (
        f"Back-test of {result.periods:,} forecasts: the top {catch.top:.0%} of places caught {catch.forecast:.1%} of "
        f"{amount(result.events)} events, against {catch.long_run:.1%} for the long-run map and "
        f"{catch.last_period:.1%} for the last period's."
    )
    if new.count:
        words += (
            f" Among places with no recent event, the top {NEW_TOP:.0%} held {new.forecast:.1%} of the {new.count:,} "
            f"that were newly affected, against {new.long_run:.1%} for the long-run map."
        )
    if score.count:
        words += f" The log score was {score.forecast:.3g}, against {score.long_run:.3g}; lower is better."
    return words
