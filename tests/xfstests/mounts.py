"""How each kind of mount is started for mount(8), which passes a source, a folder, `-o` and options."""

import os
import shlex
import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    source_prefix: str  # before the volume's name, as the mount table shows it
    script: str  # has $name, $folder, $options and $home


# The sandbox forks the daemon, which spares each of some thousand mounts the time to import it.
_STORJFS = """
mkfifo "$home/said"
echo "$name $folder $options" > "$REQUESTS"
read -r line < "$home/said"; rm "$home/said"
case $line in Mounted*) ;; *) exit 32;; esac
"""

_JUICEFS = """
meta=sqlite3://$home/meta.db
[ -e "$home/meta.db" ] || juicefs format --storage file --bucket "$home/data/" \\
    --trash-days 0 --enable-acl "$meta" "$name" 2> /dev/null
juicefs mount -d --no-usage-report --no-agent --no-syslog --metrics 127.0.0.1:0 --backup-meta 0 \\
    --enable-xattr --cache-dir "$home/cache" --log "$home/log" \\
    -o "allow_other$read_only" "$meta" "$folder" > /dev/null 2>&1
"""

_RCLONE = """
mkdir -p "$home/data"
rclone --config /dev/null mount --daemon --devname "$source" --vfs-cache-mode full \\
    --cache-dir "$home/cache" --allow-other --default-permissions --links --log-file "$home/log" \\
    ${read_only:+--read-only} "$home/data" "$folder"
"""

KINDS = {
    "storjfs": Kind("sj://", _STORJFS),
    "juicefs": Kind("JuiceFS:", _JUICEFS),
    "rclone": Kind("r:", _RCLONE),
}


def helper(kind, homes, requests):
    return f"""#!/bin/sh
export PATH={shlex.quote(os.environ["PATH"])} HOME={homes}  # mount(8) passes on no PATH
source=$1 folder=$2 options=$4 name=${{1#{kind.source_prefix}}} REQUESTS={requests}
home={homes}/$name
case ,$options, in
    *,remount,*) exec mount --internal-only -o "$options" "$folder";;
    *,ro,*) read_only=,ro;;
esac
mkdir -p "$home"
{kind.script}"""


def import_storjfs():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # threads do not survive a fork
    import storjfs.cli.fstab_options
    import storjfs.cli.main
    import storjfs.daemon.lifecycle
    import storjfs.server.app  # noqa: F401


def become_storjfs(home, name, folder, options):
    """`storjfs mount --foreground` on an embedded store of its own."""
    from storjfs.cli import fstab_options, main

    os.environ["HOME"] = str(home)
    os.dup2(os.open(home / "said", os.O_WRONLY), 1)
    os.dup2(os.open(home / "stderr.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    sys.stdout = os.fdopen(1, "w")
    given = fstab_options.parse(options, sloppy=True).mount_arguments()
    sys.argv = ["storjfs", "mount", name, folder, "--local", "--allow-other", "--foreground", *given]
    main.main()
