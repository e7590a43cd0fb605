"""Tells the objects that stand for files and folders from those that only keep times and links."""

import os

TIMES_AND_IDS = {"rclone:mtime"} | {
    f"storjfs:{key}" for key in ("format", "write", "id", "atime", "ctime", "seen")
}


def without_bookkeeping(infos):
    """Drops link records, and markers that hold only times in a folder that exists without them."""
    paths = {key: os.fsencode(key) for key in infos if not os.fsencode(key).startswith(b".storjfs-links/")}
    filled = {
        path[: cut + 1]
        for path in paths.values()
        for cut in range(len(path))
        if path[cut] == ord("/")
        if path[cut + 1 :] != b".file_placeholder"
    } | {b""}

    def is_needless(key):
        folder, slash, name = paths[key].rpartition(b"/")
        metadata = infos[key].metadata
        is_marker = (
            name == b".file_placeholder" and "storjfs:id" in metadata and metadata.keys() <= TIMES_AND_IDS
        )
        return is_marker and folder + slash in filled

    return {key: infos[key] for key in paths if not is_needless(key)}
