from hypothesis import given
from hypothesis import strategies as st

from prokf.engine.jobs import Caller, Job
from prokf.engine.queue import Queue
from prokf.tracks.requests.steps import OBSERVE, Step


def put(queue, *slices):
    caller = Caller()
    jobs = [Job(caller, [Step(session, OBSERVE) for session in sessions]) for sessions in slices]
    queue.put(jobs)
    return jobs


def test_a_small_request_does_not_wait_for_the_slices_of_a_large_one():
    queue = Queue(10**6)
    large = put(queue, *([f"{k}-{n}" for n in range(500)] for k in range(50)))
    small = put(queue, ["other"])
    assert [queue.take(lane, 500) for lane in queue.lanes] == [small, large[:1]]


def test_messages_to_one_session_share_a_batch():
    queue = Queue(100)
    jobs = [put(queue, ["a"])[0] for _ in range(10)]
    assert queue.take(queue.lanes[0], 500) == jobs


@given(st.lists(st.lists(st.sampled_from("abcde"), min_size=1, max_size=4) | st.integers(0, 3)))
def test_each_sessions_jobs_run_in_order_and_never_at_once(events):
    """A list is a job that arrives; 0 takes a batch, and another number ends one."""
    queue, arrived, taken, running = Queue(10**6), [], [], []
    for event in [*events, *[1, 0] * (2 * len(events) + 1)]:
        if isinstance(event, list):
            arrived += put(queue, event)
        elif event and running:
            queue.release(running.pop(event % len(running)))
        elif not event and (batch := queue.take(queue.lanes[0], 5)):
            busy = {session for other in running for job in other for session in job.sessions}
            assert busy.isdisjoint(session for job in batch for session in job.sessions)
            running.append(batch)
            taken += batch
    for session in "abcde":
        assert [j for j in taken if session in j.sessions] == [
            j for j in arrived if session in j.sessions
        ]
