"""The embedded store's server, which its first user starts as `python -m storjfs.cli.embedded DIR`."""

import contextlib
import fcntl
import logging
import os
import sys
from pathlib import Path

from storjfs.daemon.remotes.embedded import BUSY, FAILED, READY, Store


async def _serve_users(store: Store) -> None:
    import signal

    import trio

    from storjfs.server.app import Options, running
    from storjfs.wire.address import UnixPath

    async def until_signalled(scope: trio.CancelScope) -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            await anext(signals)
        scope.cancel()

    users, ready = store.open_lock("users"), store.open_lock("ready")
    async with running(Options(store.data, grpc=UnixPath(str(store.run / "satellite.sock")))):
        fcntl.flock(ready, fcntl.LOCK_EX)
        _report(READY)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(until_signalled, nursery.cancel_scope)
            # Held from here to our exit, so that a newcomer waits and then starts a fresh server.
            await trio.to_thread.run_sync(fcntl.flock, users, fcntl.LOCK_EX, abandon_on_cancel=True)
            nursery.cancel_scope.cancel()


def _report(line: str) -> None:
    with contextlib.suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), line.encode(errors="replace") + b"\n")


def _main(data: str) -> None:
    import trio

    from storjfs.server.errors import SetupError
    from storjfs.server.folder import FolderInUse

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    try:
        trio.run(_serve_users, Store(Path(data)))
    except SetupError as error:
        _report((BUSY if isinstance(error, FolderInUse) else FAILED) + str(error))
        sys.exit(1)


if __name__ == "__main__":
    _main(sys.argv[1])
