import contextlib
import types

import pytest
import trio

from storjfs.writeback.sending.rivals import Rivals
from storjfs.writeback.spool.logs import Upload
from storjfs.writeback.tree.markers import stamped
from storjfs.writeback.tree.nodes import File, Unlinked

PATIENCE = 5
LOOK_AND_COMMIT = 1
NO_JOURNAL = types.SimpleNamespace(transaction=lambda **_: contextlib.nullcontext(), edit=lambda _: None)


@pytest.mark.parametrize("lead", [-10.5, -5.5, -5, -0.5, 0, 0.5, 4.5, 5, 5.5, 10])
async def test_two_long_uploads_never_commit_at_once(remote, autojump_clock, lead):
    """Each waits from when its own segments are sent, so at some lead both stop waiting together."""
    remote.jitter, commits = 0.1, []

    async def save(token, seconds_to_send):
        upload, begun_at = Upload(b"f", token, 1), trio.current_time()
        upload.id = await remote.begin_upload(upload.key, stamped({}, token))
        await trio.sleep(seconds_to_send)
        await Rivals(remote, NO_JOURNAL, PATIENCE).wait_out(File(Unlinked()), upload, begun_at)
        commits.append(trio.current_time())
        await trio.sleep(LOOK_AND_COMMIT)
        del remote.uploads[upload.id]

    async with trio.open_nursery() as nursery:
        nursery.start_soon(save, "1", 20 + lead)
        nursery.start_soon(save, "2", 20)
    assert commits[1] - commits[0] >= LOOK_AND_COMMIT
