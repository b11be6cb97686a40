import shutil

import pytest

from deploy.kafka.broker import Broker, missing_tools
from tests.daemon.cluster import Cluster
from tests.daemon.security import secure_broker_options


@pytest.fixture(scope="session")
def broker_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("broker")


@pytest.fixture(scope="session")
def broker(broker_folder):
    """One real broker for all tests of this process. Besides plain text it speaks TLS and SASL."""
    if problem := missing_tools():
        pytest.skip(problem)
    if not shutil.which("openssl"):
        pytest.skip("test certificates need OpenSSL: apt install openssl")
    options = secure_broker_options(broker_folder)
    options["properties"] |= {
        "log.cleaner.backoff.ms": 500,
    }
    with Broker(broker_folder, **options) as running:
        yield running


@pytest.fixture
def cluster(broker, tmp_path):
    with Cluster(broker.address, tmp_path) as corner:
        yield corner
