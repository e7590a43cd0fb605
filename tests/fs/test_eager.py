import os

import pytest
import trio
import trio.testing

from storjfs.fs.eager import MAX_IN_A_ROW, EagerTrio


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    yield reading, writing
    os.close(reading)
    os.close(writing)


async def test_queued_requests_are_taken_at_once_but_other_tasks_get_turns(pipe):
    eager, (reading, writing) = EagerTrio(), pipe
    os.write(writing, b"x")
    for _ in range(3):
        with trio.testing.assert_no_checkpoints():
            for _ in range(MAX_IN_A_ROW):
                await eager.lowlevel.wait_readable(reading)
        with trio.testing.assert_checkpoints():
            await eager.lowlevel.wait_readable(reading)


async def test_no_worker_is_sent_to_read_a_request_that_another_took(pipe):
    eager, (reading, writing), taken = EagerTrio(), pipe, []

    async def work():
        while True:
            async with eager.Lock():
                await eager.lowlevel.wait_readable(reading)
            taken.append(os.read(reading, 1))  # raises if it would block
            await trio.sleep(0)

    async with trio.open_nursery() as nursery:
        for _ in range(4):
            nursery.start_soon(work)
        for count in range(30):
            os.write(writing, b"x" * count)
            await trio.testing.wait_all_tasks_blocked(0.002)
            assert len(taken) == sum(range(count + 1))
        nursery.cancel_scope.cancel()
