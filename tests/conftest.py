import os

# Before NumPy loads: on small arrays, threads only fight the service for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

pytest.register_assert_rewrite("tests.stack")

from tests.stack import Service  # noqa: E402


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service for all tests that neither harm it nor make a key."""
    with Service(tmp_path_factory.mktemp("service"), webhook_hosts="127.0.0.1") as running:
        yield running


@pytest.fixture(scope="session")
def api(service):
    return service.api
