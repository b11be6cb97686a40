"""What `init --topic` makes of a sample."""

import pytest

from streamscan.errors import InputError
from streamscan.inference.topic import propose_for_topic
from streamscan.ingest.payloads.history import Block, TopicHistory
from tests.feeds import MONDAY
from tests.payloads.reading import framed
from tests.payloads.writers import DEBEZIUM_VALUES


def proposed(values, **given):
    """The messages are a tenth of a second apart."""
    history, numbers = TopicHistory("orders", MONDAY), list(range(count := len(values)))
    history.add(Block([0] * count, numbers, [MONDAY + 100 * n for n in numbers], [None] * count, values, [()] * count))
    return {key: choice.value for key, choice in propose_for_topic(history, given).choices.items()}


def test_a_minute_of_a_busy_topic_does_not_lead_to_slices_of_a_second():
    assert proposed([b'{"host": "a"}'] * 600)["slice"] == "1m"
    assert proposed([b'{"host": "a"}'] * 600, slice="10s")["slice"] == "10s"


def test_debeziums_own_events():
    keys = proposed(list(DEBEZIUM_VALUES))
    assert keys["where"] == {"payload.op": "c"} and keys["fields"]["time"] == "payload.source.ts_ms"
    assert keys["format"] == {"message": "json"}


def test_one_message_that_looks_framed_does_not_ask_for_a_registry():
    with pytest.raises(InputError, match="not UTF-8"):
        proposed([b"\xff\xfe"] * 19 + [framed(7, b"\x02a")])
