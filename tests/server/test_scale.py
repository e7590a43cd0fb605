"""The work of a call, counted in SQLite's steps, does not grow with the number of objects."""

import trio

from storjfs.server.app import Options, running
from storjfs.wire.address import HostPort
from tests.server.client import Client

MORE_OBJECTS = """
WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 20000)
INSERT INTO objects SELECT bucket, CAST('many/' || n AS BLOB), version, randomblob(16), status, latest,
    created, expires, cipher, block_size, nonce, wrapped_key, metadata, etag, 1, 1, 1
FROM numbers, objects WHERE key = CAST('many/0' AS BLOB)
"""
THEIR_SEGMENTS = """
INSERT OR IGNORE INTO segments
SELECT stream, 0, created, nonce, nonce, etag, 1, 1, 0, randomblob(28), x'', x'', x'' FROM objects
"""


def everyday_calls(client):
    for remote in (False, True):
        client.put(b"a", remote=remote)
    client.read_pieces(b"a", 1)
    client.copy(b"a", b"b")
    client.move(b"b", b"c")
    assert client.listed() == [b"a", b"c", b"many/"]
    client.listed(encrypted_prefix=b"many/", limit=1)
    client.listed(status=1)
    client.delete(b"a")
    client.call("DeleteObjects", items=[{"encrypted_object_key": b"c"}])


async def test_calls_and_collection_take_no_more_steps_among_many_objects(tmp_path):
    async with running(Options(tmp_path, HostPort("127.0.0.1", 0))) as server:
        database, client = (
            server.satellite.database,
            Client.connect(server.folder.grant.read_text().strip(), b"demo"),
        )
        await trio.to_thread.run_sync(client.call, "CreateBucket")
        await trio.to_thread.run_sync(client.put, b"many/0")

        async def steps():
            counted = []
            database._connection.set_progress_handler(lambda: counted.append(1), 1)
            await trio.to_thread.run_sync(everyday_calls, client)
            await server.collector.collect(grace=0)
            database._connection.set_progress_handler(None, 1)
            return len(counted)

        few = await steps()
        database.execute(MORE_OBJECTS)
        database.execute(THEIR_SEGMENTS)
        assert database.value("SELECT count(*) FROM segments") == 20_001
        assert 1000 < await steps() < 2 * few  # one pass over a table would add over 60,000
