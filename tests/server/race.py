"""Moves, copies and phased deletions, racing a collector that never rests.

Run it for a minute with: python -m tests.server.race
"""

import argparse
import contextlib
import random
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from storjfs.server.check import check
from storjfs.server.folder import DataFolder
from storjfs.wire.errors import Code, RpcError
from tests.server.client import Client, download_piece, metadata, metadata_of
from tests.support.network import Network

WORKERS, PIECES, SIZE = 4, 3, 64
KEYS = [b"key-%d" % number for number in range(8)]


def put(client, key, chance):
    data = chance.randbytes(SIZE)
    client.put(key, data, remote=True, **metadata(data))


def move(client, key, chance):
    client.move(key, chance.choice(KEYS))


def copy(client, key, chance):
    client.copy(key, chance.choice(KEYS))


def delete_in_phases(client, key, chance):
    if stream_id := client.delete(key).stream_id:
        segment_id = client.call("BeginDeleteSegment", stream_id=stream_id).segment_id
        client.call("FinishDeleteSegment", segment_id=segment_id)
        client.call("FinishDeleteObject", stream_id=stream_id)


def verify(client, key, chance):
    answer = client.call("DownloadObject", key=key, desired_nodes=PIECES)
    download = answer.segment_download[0]
    try:
        pieces = [download_piece(each, download.private_key, 0, SIZE) for each in download.addressed_limits]
    except RpcError as error:
        # A piece may go only once its object has. If it has, this call is refused.
        client.call("ListSegments", stream_id=answer.object.stream_id)
        raise AssertionError(f"a live object lost a piece: {error}") from None
    assert pieces == [metadata_of(answer.object)] * PIECES


def race(folder: Path, seconds: float, seed: int) -> Counter:
    """Gives how often each action succeeded. Raises if a piece was lost or leaked."""
    with Network(folder, rs=f"1/1/{PIECES}/{PIECES}") as network:
        network.make_bucket("race")
        client, over = Client.connect(network.grant, b"race"), threading.Event()

        def work(number):
            chance, done, deadline = random.Random(f"{seed}/{number}"), Counter(), time.monotonic() + seconds
            while time.monotonic() < deadline or done.total() < 25:
                action = chance.choice([put, move, copy, copy, delete_in_phases, verify])
                try:
                    action(client, chance.choice(KEYS), chance)
                    done[action.__name__] += 1
                except RpcError as error:
                    if error.code != Code.NOT_FOUND or action is put:
                        raise
            return done

        def collect():
            rounds = 0
            while not over.is_set():
                network.collect()
                rounds += 1
            return Counter(collect=rounds)

        with ThreadPoolExecutor(WORKERS + 1) as threads, contextlib.ExitStack() as stack:
            collecting = threads.submit(collect)
            stack.callback(over.set)
            done = sum(threads.map(work, range(WORKERS)), Counter())
        done += collecting.result()
        for key in client.listed():
            verify(client, key, None)
        network.stop()
        problems = []
        check(DataFolder(folder), problems.append)
        assert problems == []
        network.start()
        for key in client.listed():
            delete_in_phases(client, key, None)
        network.collect()  # with a new copy of the database, since the last one names them
        assert network.piece_files() == []
        assert "Traceback" not in network.log_path.read_text()
    return done


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(dict(race(Path(scratch) / "data", arguments.seconds, arguments.seed)))
    print("No piece was lost, and none is left.")
