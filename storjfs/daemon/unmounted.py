"""A state folder, opened with no mount. That needs no FUSE and no network, and sends nothing."""

import os
import shutil
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext, suppress
from pathlib import Path

from storjfs.daemon.plan import RemotePlan
from storjfs.daemon.remotes.opening import open_place
from storjfs.fs.volume import Settings, Volume, open_volume
from storjfs.messages.failure import Failure
from storjfs.settings.folders import is_state_folder, states_folder
from storjfs.writeback.state.folder import StateError, default_name

NO_LIMIT = 1 << 60  # a lower one than the mount's would evict cached bytes that an edited file still needs


@asynccontextmanager
async def open_unmounted(
    plan: RemotePlan, state_dir: str | None, *, to_discard: bool = False
) -> AsyncIterator[Volume]:
    async with open_place(plan) as place:
        path = Path(state_dir) if state_dir else states_folder() / default_name(place.remote)
        if not is_state_folder(path):
            raise Failure(
                f"there is no state folder at {path}; if it has moved, give its new path and --bucket"
                if state_dir
                else f"this user has no state folder for {plan.location} with this grant; "
                "check the prefix and --access, or give the mount's --state-dir"
            )
        is_writable = os.access(path, os.W_OK)
        if to_discard and not is_writable:
            raise Failure(f"the state folder {path} is read-only; leave out --discard to save its files")
        with nullcontext(path) if is_writable else _stand_in(path) as opened:
            settings = Settings(opened, cache_size=NO_LIMIT, timeout=plan.timeout, read_only=True)
            try:
                async with open_volume(place.remote, settings) as volume:
                    await volume.sync()  # sends nothing, but waits until every spool file is accounted for
                    yield volume
            except StateError as error:
                raise Failure(str(error).replace(str(opened), str(path))) from None


@contextmanager
def _stand_in(path: Path) -> Iterator[Path]:
    """A failing disk turns read-only. The journal is copied from it, and the content is linked to."""
    with tempfile.TemporaryDirectory(prefix="storjfs-rescue-") as folder:
        for above, _, names in os.walk(path):
            (there := Path(folder, os.path.relpath(above, path))).mkdir(exist_ok=True)
            for name in names:
                if Path(above) != path:
                    (there / name).symlink_to(Path(above, name).absolute())
                    continue
                with suppress(OSError), open(path / name, "rb") as source, open(there / name, "wb") as copy:
                    shutil.copyfileobj(source, copy)  # what is cut short counts as damaged
        yield Path(folder)
