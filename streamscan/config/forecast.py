"""Settings of the leading-indicator forecast."""

from streamscan.config.base import Settings


class ForecastSettings(Settings):
    target: str
