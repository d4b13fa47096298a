from hypothesis import given
from hypothesis import strategies as st

from distcar.service.scheduling.admission import next_to_start
from distcar.service.state.store import Ticket


def job(seconds, *, owner="north", created=0.0, memory=1):
    return Ticket("id", owner, {}, seconds, memory, created)


def test_large_jobs_leave_a_slot_for_a_small_one():
    running, small = [job(9000)] * 3, job(5, created=10**6)
    assert next_to_start([job(9000)], running, 4, 100) is None
    assert next_to_start([job(9000), small], running, 4, 100) is small
    assert next_to_start([small], [*running, small], 4, 100) is None


def test_a_client_with_nothing_running_goes_first():
    other = job(5, owner="south", created=100)
    assert next_to_start([job(5), other], [job(5)], 4, 100) is other


def test_short_jobs_overtake_a_long_one_only_for_a_while():
    long, soon, late = job(600), job(5, created=60), job(5, created=700)
    assert next_to_start([long, soon], [], 4, 100) is soon
    assert next_to_start([long, late], [], 4, 100) is long


def test_a_job_that_waits_for_memory_is_not_overtaken_by_other_large_jobs():
    queued = [job(100, memory=80), job(100, created=1, memory=10)]
    assert next_to_start(queued, [job(100, memory=50)], 4, 100) is None


@given(st.lists(st.builds(job, st.floats(0, 1e6), memory=st.integers(0, 200)), min_size=1), st.integers(1, 8))
def test_an_idle_server_always_starts_something(queued, slots):
    assert next_to_start(queued, [], slots, 100) in queued
