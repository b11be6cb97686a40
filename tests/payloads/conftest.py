import pytest

from tests.payloads.reading import Reading
from tests.payloads.registry import Registry


@pytest.fixture(scope="package")
def reading():
    """One registry and one cache for all tests, since a Protobuf schema takes a while to compile."""
    with Registry() as registry:
        yield Reading(registry)
