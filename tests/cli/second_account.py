"""Run in a new mount namespace, this sets up a machine with an ordinary account, and holds it until EOF.

There the account can open /dev/fuse and read this Python, and mount(8) finds our helper. Outside, nothing
changes.
"""

import os
import stat
import subprocess
import sys
from pathlib import Path

import storjfs
from storjfs.daemon.mount_table import read_mounts

NAME, UID = "storjfs-test", 54321


def mount(*arguments, **how) -> None:
    subprocess.run(["mount", "--no-mtab", "--no-canonicalize", *arguments], check=True, **how)


def open_the_way_to(wanted: list[Path]) -> None:
    """Cover each private ancestor, such as /root, with a public folder that holds only what is wanted."""
    handles = {path: os.open(path, os.O_PATH) for path in sorted(wanted)}
    for path, handle in handles.items():
        for ancestor in reversed(path.parents):
            if ancestor.exists() and not ancestor.stat().st_mode & stat.S_IXOTH:
                mount("-t", "tmpfs", "-o", "mode=755", "none", ancestor)
        if not path.exists():
            path.mkdir(parents=True)
            mount("--bind", f"/proc/self/fd/{handle}", path, pass_fds=[handle])


def set_up(home: Path) -> None:
    os.umask(0o022)
    for path, entry in read_mounts().items():  # our copies would keep other tests' mounts alive
        if entry.filesystem_type.startswith("fuse."):
            subprocess.run(["umount", "--lazy", "--no-mtab", "--no-canonicalize", path], capture_output=True)
    os.chown(home, UID, UID)

    scratch = Path("/run")
    mount("-t", "tmpfs", "-o", "mode=755", "none", scratch)
    os.mknod(scratch / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    (scratch / "fuse").chmod(0o666)
    mount("--bind", scratch / "fuse", "/dev/fuse")
    (scratch / "passwd").write_text(
        f"{Path('/etc/passwd').read_text()}{NAME}:x:{UID}:{UID}::{home}:/bin/sh\n"
    )
    mount("--bind", scratch / "passwd", "/etc/passwd")

    mount("-t", "tmpfs", "-o", "mode=755", "none", "/sbin")
    helper = Path("/sbin/mount.storjfs")
    helper.write_text(f"#!{sys.executable}\nfrom storjfs.cli.fstab import main\nmain()\n")
    helper.chmod(0o755)
    open_the_way_to([Path(sys.base_prefix), Path(sys.prefix), Path(storjfs.__file__).parent, home])


if __name__ == "__main__":
    set_up(Path(sys.argv[1]))
    print("ready", flush=True)
    sys.stdin.read()
