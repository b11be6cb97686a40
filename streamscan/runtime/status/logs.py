"""Logs on standard error, as text or JSON, with the configuration's secrets struck out."""

import json
import logging
import sys
from collections.abc import Iterator, Mapping

from pydantic import BaseModel, SecretStr

from streamscan.config.service import Config
from streamscan.errors import printable
from streamscan.timeline.calendar import iso

_SHORTEST_SECRET = 6  # striking out a shorter one would garble ordinary words, and so give it away


class Formatter(logging.Formatter):
    """Our own messages hold no secret. The libraries' might."""

    def __init__(self, config: Config, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json
        self.secrets: list[str] = []
        self.add_secrets(config)

    def add_secrets(self, config: Config) -> None:
        new = (secret for secret in _secrets(config) if len(secret) >= _SHORTEST_SECRET)
        self.secrets = sorted({*self.secrets, *new}, key=len, reverse=True)

    def format(self, record: logging.LogRecord) -> str:
        time, level = iso(int(record.created * 1000)), record.levelname.lower()
        message = self._struck(record.getMessage())
        trace = {"traceback": self._struck(self.formatException(record.exc_info))} if record.exc_info else {}
        if self.as_json:
            return json.dumps({"time": time, "level": level, "message": message, **trace})
        return "\n".join([f"{time} {level:<7} {printable(message)}", *trace.values()])

    def _struck(self, text: str) -> str:
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text


def _secrets(value: object) -> Iterator[str]:
    if isinstance(value, SecretStr):
        yield value.get_secret_value()
    elif isinstance(value, BaseModel | Mapping):
        yield from _secrets(tuple(dict(value).values()))
    elif isinstance(value, tuple):
        for item in value:
            yield from _secrets(item)


def keep_secret(config: Config) -> None:
    """Strike out the secrets of a reloaded configuration too."""
    for handler in logging.getLogger().handlers:
        if isinstance(handler.formatter, Formatter):
            handler.formatter.add_secrets(config)


def start_logging(config: Config, as_json: bool = False) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Formatter(config, as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("streamscan").setLevel(logging.INFO)
    logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)  # it logs every malformed request in full
