import gc
import os

# The tests keep millions of objects from their imports, which each collection would walk.
gc.set_threshold(100_000)

from service.settings import Settings
from workers.environment import cache_folder, configure_libraries

# Before the libraries load. The tests then compute as a worker does, on one thread, and share
# with their services all that Numba and JAX compile.
CACHE = cache_folder(Settings())
configure_libraries(CACHE, "cpu")
# The API is tested with the threads that it has in use.
del os.environ["POLARS_MAX_THREADS"]

import pytest

pytest.register_assert_rewrite("tests.stack")

from service.embedded.database import embedded_postgres
from service.embedded.folder import DataFolder
from service.store.database import open_database
from service.store.migrating import migrate
from service.store.tables import metadata
from tests.stack import Service
from workers.warm_up import warm_up


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time at which they were made, and both processes need the same ids."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Keep each file in one process, and the files that use `service` in two.

    Each process that needs that service starts its own. Their groups are long, so they go first.
    """
    sharing = {item.path for item in items if "service" in item.fixturenames}
    for item in items:
        group = item.path.relative_to(config.rootpath).as_posix()
        if item.path in sharing:
            group = "service" if group.startswith("tests/service/") else "clients"
        item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: item.path not in sharing)


@pytest.fixture(scope="session", autouse=True)
def _kernels():
    warm_up(CACHE)


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service for all tests that neither harm it nor make a key."""
    with Service(tmp_path_factory.mktemp("service"), webhook_hosts="127.0.0.1") as running:
        yield running


@pytest.fixture(scope="session")
def api(service):
    return service.api


@pytest.fixture(autouse=True)
def _cancel_leftovers(request):
    """A failed test must not leave an endless job in the way of the next."""
    shared = [request.getfixturevalue(n) for n in ("service", "stack") if n in request.fixturenames]
    yield
    for running in shared:
        if isinstance(running, Service):
            for status in ("queued", "running"):
                for job in running.api.get("/v1/jobs", params={"status": status}).json()["items"]:
                    running.api.post(job["links"]["cancel"])


@pytest.fixture(scope="session")
def _bare_database(tmp_path_factory):
    with embedded_postgres(DataFolder(tmp_path_factory.mktemp("database")), 0) as (url, _):
        engine = open_database(url, pool_size=8)
        migrate(engine)
        yield engine
        engine.dispose()


@pytest.fixture
def engine(_bare_database):
    """A real, empty database that no worker or scheduler touches."""
    with _bare_database.connect() as connection:
        connection.exec_driver_sql(f"TRUNCATE {', '.join(metadata.tables)}")
    return _bare_database
