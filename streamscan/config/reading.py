"""Settings that resolve an ambiguous file."""

from streamscan.config.base import Settings


class FormatSettings(Settings):
    pass
