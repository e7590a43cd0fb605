"""A state folder, opened with no mount. That needs no FUSE and no network, and sends nothing."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from storjfs.daemon.plan import RemotePlan
from storjfs.daemon.remotes.opening import open_place
from storjfs.fs.volume import Settings, Volume, open_volume
from storjfs.messages.failure import Failure
from storjfs.settings.folders import is_state_folder, states_folder
from storjfs.writeback.state.folder import StateError, default_name

NO_LIMIT = 1 << 60  # a lower one than the mount's would evict cached bytes that an edited file still needs


@asynccontextmanager
async def open_unmounted(plan: RemotePlan, state_dir: str | None) -> AsyncIterator[Volume]:
    async with open_place(plan) as place:
        path = Path(state_dir) if state_dir else states_folder() / default_name(place.remote)
        if not is_state_folder(path):
            raise Failure(
                f"there is no state folder at {path}; if it has moved, give its new path and --bucket"
                if state_dir
                else f"this user has no state folder for {plan.location} with this grant; "
                "check the prefix and --access, or give the mount's --state-dir"
            )
        settings = Settings(path, cache_size=NO_LIMIT, timeout=plan.timeout, read_only=True)
        try:
            async with open_volume(place.remote, settings) as volume:
                await volume.sync()  # sends nothing here, but waits until every spool file is accounted for
                yield volume
        except StateError as error:
            raise Failure(str(error)) from None
