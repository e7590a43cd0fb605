"""The uplink's window, against a model of a link with a queue."""

import pytest

from storjfs.remote.storj.window import Window

MBIT = 125_000


def drive(window, now, seconds, rate, round_trip, queue=0.25, full=True):
    """Returns the time, and each round's share of the link's rate and wait in its queue."""
    rounds, end = [], now + seconds
    while now < end and not window.is_wide:
        size = window.size
        queued = min(max(size / rate - round_trip, 0), queue)
        lost = max(size - rate * (round_trip + queue), 0)
        took = max(size / rate, round_trip)
        for _ in range(16):
            now += took / 16
            window.meter.add(size / 16, now)
            window.delivered(size / 16, queued, took, lost / 16, full, now)
        rounds.append((size / took / rate, queued))
    return now, rounds


@pytest.mark.parametrize("queue", [0.03, 0.25, 5])
@pytest.mark.parametrize("round_trip", [0.02, 0.3])
@pytest.mark.parametrize("megabits", [2, 10, 50])
def test_it_fills_the_link_and_not_its_queue(megabits, round_trip, queue):
    window, link = Window(), (megabits * MBIT, round_trip, queue)
    _, rounds = drive(window, drive(window, 0, 15, *link)[0], 15, *link)
    shares, waits = zip(*rounds, strict=True)
    least = 0.8 if queue < round_trip / 5 else 0.9  # so short a queue shows only by loss, as it does to TCP
    assert sum(shares) / len(shares) > least and max(waits) < 0.12


def test_it_follows_a_link_that_slows_down_and_recovers():
    window, now = Window(), 0
    for megabits in (50, 2, 50):
        now, rounds = drive(window, now, 15, megabits * MBIT, 0.03)
        assert rounds[-1][0] > 0.9 and rounds[-1][1] < 0.12


@pytest.mark.parametrize("full", [True, False])
def test_a_fast_link_is_soon_left_alone_but_only_once_it_has_been_tried(full):
    window = Window()
    drive(window, 0, 0.2, 10_000 * MBIT, 0.03, full=full)
    assert window.is_wide == full
