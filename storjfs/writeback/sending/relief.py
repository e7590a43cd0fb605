"""Frees room from files that are being written, when writers wait and no finished file is on its way out."""

import contextlib

from storjfs.writeback.files.files import Files
from storjfs.writeback.planning.planner import streamable


def relieve(files: Files, *, desperate: bool) -> None:
    """`desperate`: nothing at all is being sent."""
    store = files.tree.store
    unfinished = [
        (file, file.content)
        for file in files.opening.being_written
        if file.content and file.entry and not file.content.finished
    ]
    with contextlib.suppress(OSError), store.transaction(essential=True):
        evicted = [file for file, content in unfinished if not content.grows and files.custody.evict(file)]
        if evicted or not desperate:
            return
        for file, content in sorted(unfinished, key=lambda pair: -pair[1].spooled):
            files.settling.keep_growth(file)  # a log's lines must not come to depend on a pending upload
            if content.finished:
                return
            mark = content.checkpoint
            promised = (
                sum((span.end or 0) - span.start for span in content.spans(mark.first, mark.last))
                if mark
                else 0
            )
            if promised * 2 > content.spooled and not content.evicted:
                files.settling.publish_checkpoint(file)
                return
            if content.grows:
                files.changes.edit(file)
                content.grows = False
            file.squeezed = True
            if streamable(file):
                store.poke(file)
                return
            file.squeezed = False
