import asyncio
import gzip
import threading
import time
from functools import partial
from uuid import uuid4

import pytest

from service import ingestion
from service.api import budget
from service.api.budget import MemoryBudget
from service.ingestion import bytes_to_read
from service.schemas.problems import Busy
from service.schemas.uploads import ReadOptions
from service.settings import MB, Settings
from service.tables.columns import text_at
from service.tables.formats import isolation
from service.tables.reading import read_table
from tests.service.tables.samples import workbook

SETTINGS = Settings(max_api_memory_bytes=100 * MB)


def events_of(requests, together):
    """`requests` has megabytes by name, and a name's first letter is its tenant. Those named in
    `together` end only once they are all at work."""
    events, meeting = [], threading.Barrier(len(together), timeout=60)

    def work(name):
        def run(_):
            events.append(f"+{name}")
            if name in together:
                meeting.wait()
            time.sleep(0.05)  # Time for work that ought to wait to show itself.
            events.append(f"-{name}")

        return run

    async def run_all():
        memory = MemoryBudget(SETTINGS)
        try:
            await asyncio.gather(
                *(memory.run(name[0], work(name), size * MB) for name, size in requests.items())
            )
        finally:
            meeting.abort()

    asyncio.run(run_all())
    return events


def test_large_work_takes_turns_by_tenant_and_small_work_never_waits():
    events = events_of({"a1": 500, "a2": 60, "a3": 60, "b1": 60, "c1": 1}, {"a1", "c1"})
    large = " ".join(event for event in events if "c1" not in event)
    assert large == "+a1 -a1 +b1 -b1 +a2 -a2 +a3 -a3"


def test_tenants_work_side_by_side_while_there_is_room():
    assert set(events_of({"a1": 40, "b1": 40}, {"a1", "b1"})[:2]) == {"+a1", "+b1"}


def test_work_that_learns_that_it_is_large_starts_again_in_its_turn():
    steps = []

    def work(reserve):
        steps.append("began")
        reserve(60 * MB)
        steps.append("reserved")

    asyncio.run(MemoryBudget(SETTINGS).run("a", work))
    assert steps == ["began", "began", "reserved"]


def test_a_long_wait_ends_in_a_refusal_that_names_the_setting(monkeypatch):
    monkeypatch.setattr(budget, "WAIT_SECONDS", 0.01)
    with pytest.raises(Busy, match="ELSEWISE_MAX_API_MEMORY_BYTES"):
        events_of({"a1": 60, "b1": 60}, {"a1", "b1"})


def test_a_burst_of_small_work_leaves_threads_to_other_tenants():
    events = events_of({f"a{number}": 1 for number in range(45)} | {"b1": 1}, {"b1"})
    assert events.index("+b1") < 10


class Readers:
    """Reads files as the API does, and notes the reading processes."""

    def __init__(self, monkeypatch, folder):
        self.folder, self.asked, self.busy, self.most_busy = folder, set(), set(), 0
        ask = isolation._Child.ask

        def noted_ask(child, *arguments):
            self.busy.add(child)
            self.most_busy = max(self.most_busy, len(self.busy))
            try:
                return ask(child, *arguments)
            finally:
                self.asked.add(child)
                self.busy.remove(child)

        monkeypatch.setattr(isolation._Child, "ask", noted_ask)

    def read(self, files, budget_bytes):
        """`files` holds pairs of a tenant and a file's bytes."""
        settings = Settings(max_api_memory_bytes=budget_bytes)

        async def read_one(memory, tenant, content):
            path = self.folder / str(uuid4())
            path.write_bytes(content)
            work = partial(read_table, path, ReadOptions(), settings)
            return await memory.run(tenant, work, bytes_to_read(path))

        async def read_all():
            memory = MemoryBudget(settings)
            return await asyncio.gather(*(read_one(memory, *each) for each in files))

        return asyncio.run(read_all())


@pytest.fixture
def readers(monkeypatch, tmp_path):
    return Readers(monkeypatch, tmp_path)


def small_workbook(unit):
    return workbook({"data": [["u", "y"], [unit, 1]]})


def test_a_tenants_workbooks_take_turns_in_one_process_and_are_never_mixed_up(readers):
    units = [f"u{number}" for number in range(45)]
    tables = readers.read([("a", small_workbook(unit)) for unit in units], 2048 * MB)
    assert [text_at(table.cells["u"], 0) for table in tables] == units
    assert readers.most_busy == len(readers.asked) == 1


def test_the_workbooks_of_all_tenants_share_the_budget(readers):
    readers.read([(tenant, small_workbook(tenant)) for tenant in "abc"], 300 * MB)
    assert readers.most_busy == 1


def test_a_reader_that_outgrows_its_share_is_stopped_and_starts_again_with_more(
    readers, monkeypatch
):
    for module in (isolation, ingestion):
        monkeypatch.setattr(module, "READER_BYTES", 30 * MB)
    rows = [["u", "y"], ["a", 1], *[[]] * 99_998, [None] * 9 + ["stray"]]
    [table] = readers.read([("a", workbook({"data": rows}))], 80 * MB)
    assert text_at(table.cells["u"], 0) == "a"
    assert len(readers.asked) == 2


def test_a_gzip_file_counts_as_what_it_unpacks_to(tmp_path):
    (path := tmp_path / "packed").write_bytes(gzip.compress(b"a,1\n" * MB))
    assert bytes_to_read(path) == 16 * MB
