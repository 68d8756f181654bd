"""A client that is used in another process or event loop than its first call's."""

import subprocess
import sys

import pytest

# In a program of its own, since the tests' process has threads and must not fork.
POOL = """
import asyncio, multiprocessing, sys
import elsewise

def name_of(name):
    answer = client.datasets.get(name)
    return (asyncio.run(answer) if asyncio.iscoroutine(answer) else answer).name

client = getattr(elsewise, sys.argv[2])(sys.argv[1], retry_seconds=0)
names = [f"forked{number % 4}" for number in range(80)]
assert [name_of(name) for name in names[:2]] == names[:2]
with multiprocessing.get_context("fork").Pool(4) as pool:
    assert pool.map_async(name_of, names, 1).get(60) == names
assert name_of(names[0]) == names[0]
"""
LOCAL = """
import multiprocessing
import elsewise

def close(_):
    client.close()

client = elsewise.local()
with multiprocessing.get_context("fork").Pool(2) as pool:
    pool.map(close, [0])
    assert client.jobs.list() == []
    client.close()
    assert client._keeper.returncode == 0
"""


def run(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("kind", ["Client", "AsyncClient"])
def test_each_forked_call_gets_its_own_answer(service, kind):
    for number in range(4):
        service.api.upload(f"forked{number}", "u,y\na,1\n")
    run(POOL, service.url, kind)


def test_only_its_owner_stops_a_local_service_and_a_living_pool_does_not_hold_it():
    run(LOCAL)
