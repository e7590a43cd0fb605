"""An ordinary user's mount, fstab, and the systemd unit."""

import codecs
import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from storjfs.cli import fstab_options
from storjfs.messages.failure import Failure
from tests.cli import second_account
from tests.cli.second_account import NAME, UID
from tests.cli.user import SECONDS, STORJFS, is_running, needs_root, sole_error

HELPER = [sys.executable, "-c", "from storjfs.cli.fstab import main; main()"]


class Machine:
    """Runs commands in the namespace that `second_account` holds."""

    def __init__(self, user, pid: int) -> None:
        self._user = user
        self._enter = ["nsenter", f"--target={pid}", "--mount"]
        self._root = Path(f"/proc/{pid}/root")

    def install(self, name: str, module: str) -> None:
        program = self._root / "sbin" / name
        program.write_text(f"#!{sys.executable}\nfrom storjfs.cli.{module} import main\nmain()\n")
        program.chmod(0o755)

    def succeed(self, *command) -> str:
        result = self.as_root(*command)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def flags_of(self, folder) -> set[str]:
        return set(self.as_root("findmnt", "-n", "--output=OPTIONS", folder).stdout.strip().split(",")) - {""}

    def as_root(self, *command) -> subprocess.CompletedProcess:
        return self._user.call([*self._enter, *command])

    def as_account(self, *command) -> str:
        return self.succeed("setpriv", f"--reuid={UID}", f"--regid={UID}", "--clear-groups", *command)


@pytest.fixture
def machine(user):
    command = ["unshare", "--mount", sys.executable, "-P", second_account.__file__, user.home]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n"
        yield (machine := Machine(user, holder.pid))
        if answer := machine.as_root(*STORJFS, "status", user.home / "mnt", "--json").stdout:
            os.kill(json.loads(answer)["pid"], signal.SIGKILL)


@needs_root
def test_an_ordinary_user_mounts_writes_and_unmounts(user, machine):
    folder = user.home / "mnt"
    machine.as_account("mkdir", folder)
    machine.as_account(*STORJFS, "mount", "demo", folder)
    machine.as_account("sh", "-c", 'echo hello > "$0"/note', folder)
    machine.as_account(*STORJFS, "unmount", folder)
    machine.as_account(*STORJFS, "mount", "demo", folder, "--state-dir", user.home / "empty")
    assert machine.as_account("cat", folder / "note") == "hello\n"
    assert machine.as_account("stat", "--format=%u", folder / "note") == f"{UID}\n"
    assert "Permission denied" in machine.as_root("ls", folder).stderr
    assert "Everything is in the bucket" in machine.as_root(*STORJFS, "sync", folder).stdout


@needs_root
def test_an_fstab_line_mounts_as_the_named_user(user, machine, satellite, bucket):
    folder, grant = user.home / "mnt", user.file("grant", user.env.pop("STORJFS_ACCESS"))
    machine.as_account("mkdir", folder)
    options = f"setuid={NAME},access={grant},cache_size=64M,noexec,_netdev,nofail,x-systemd.automount"
    table = user.file("fstab", f"{bucket} {folder} storjfs {options} 0 0\n")
    for _ in range(2):
        result = machine.as_root("mount", "--all", "--fstab", table)
        assert result.returncode == 0, result.stderr
    status = json.loads(machine.as_account(*STORJFS, "status", folder, "--json"))
    assert status["state_limit"] == 64 << 20 and os.stat(f"/proc/{status['pid']}").st_uid == UID
    assert "noexec" in machine.as_account("findmnt", "--output=OPTIONS", folder)
    machine.as_account("touch", folder / "note")
    machine.as_account(*STORJFS, "unmount", folder)
    assert "note" in user.rclone(satellite.grant, "lsf", f"sj:{bucket}").stdout.split()


@needs_root
def test_the_kernels_flags_hold_and_a_remount_changes_them(user, machine):
    machine.install("mount.fuse.storjfs", "fstab")
    machine.install("umount.fuse.storjfs", "umount_helper")
    machine.as_account("mkdir", folder := user.home / "mnt")
    options = f"setuid={NAME},lazytime,nosymfollow,sync,context=system_u:object_r:fusefs_t:s0"
    machine.succeed("mount", "-t", "fuse.storjfs", "-o", options, "demo", folder)
    assert machine.flags_of(folder) >= {"rw", "nosymfollow", "sync", "nosuid", "nodev"}
    machine.as_account("sh", "-c", 'cd "$0" && echo hi > note && ln -s note link && ! cat link', folder)

    machine.succeed("mount", "-o", "remount,ro,noexec", folder)
    assert machine.flags_of(folder) >= {"ro", "noexec", "nosymfollow", "sync", "nosuid", "nodev"}
    machine.as_account("sh", "-c", '! touch "$0"/other', folder)
    changed = machine.as_root("mount", "-o", "remount,rw,cache_size=1G", folder)
    assert changed.returncode == 0 and "does not change cache_size" in changed.stderr
    machine.as_account("touch", folder / "other")
    machine.as_account("umount", folder)
    assert not machine.flags_of(folder)

    machine.succeed("mount", "-t", "storjfs", "-o", f"setuid={NAME},ro", "demo", folder)
    assert "was mounted read-only" in machine.as_root("mount", "-o", "remount,rw", folder).stderr
    assert "ro" in machine.flags_of(folder)


@needs_root
def test_umount_waits_for_the_drain_and_spares_other_copies(user, machine, satellite, bucket):
    machine.install("umount.fuse.storjfs", "umount_helper")
    folder, bound = user.home / "mnt", user.folder("bound")
    machine.as_account("mkdir", folder)
    options = f"setuid={NAME},access={user.file('grant', satellite.grant)},write_delay=1h"
    machine.succeed("mount", "-t", "storjfs", "-o", options, bucket, folder)
    pid = json.loads(machine.succeed(*STORJFS, "status", folder, "--json"))["pid"]
    machine.succeed("mount", "--bind", folder, bound)
    machine.succeed("umount", "--no-canonicalize", bound)  # as systemd does
    machine.succeed("unshare", "--mount", "umount", "--no-mtab", "--no-canonicalize", folder)
    assert "in use by sh" in machine.as_account("sh", "-c", 'cd "$0" && ! umount "$0" 2>&1', folder)

    machine.as_account("touch", folder / "first")
    machine.succeed("umount", folder)
    assert not is_running(pid)
    assert "first" in user.rclone(satellite.grant, "lsf", f"sj:{bucket}").stdout.split()

    machine.succeed("mount", "-t", "storjfs", "-o", f"{options},timeout=2s", bucket, folder)
    machine.as_account("touch", folder / "second")
    satellite.stop()
    left = machine.as_root("umount", folder)
    assert left.returncode == 32 and "1 change pending" in left.stderr and not machine.flags_of(folder)


def test_mount_fuse_can_stand_in_for_the_helper(user):
    assert "never moves atime" in user.refusal("demo", user.folder(), "-o", "rw,dev,suid,strictatime")


def test_the_helper_takes_the_usual_options():
    text = 'rw,ro,noexec,exec,user=someone,allow_other,dir-cache-time=5m,state_dir="/a,b",noauto,comment=x'
    expected = ["--read-only", "--allow-other", "--dir-cache-time=5m", "--state-dir=/a,b"]
    assert fstab_options.parse(text, sloppy=False).mount_arguments() == expected
    assert fstab_options.parse("wobble", sloppy=True).mount_arguments() == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wobble", "unknown option 'wobble'.* cache_size="),
        ("foreground", "unknown option"),
        ("strictatime", "never moves atime"),
        ("suid", "could then become root"),
        ("cache_size", "needs a value"),
        ("allow_other=1", "takes no value"),
    ],
)
def test_an_option_that_cannot_work_says_why(text, cause):
    with pytest.raises(Failure, match=cause):
        fstab_options.parse(text, sloppy=False)


def test_no_grant_goes_where_others_can_read_it(user, some_grant):
    result = user.call([*HELPER, "demo", user.folder(), "-o", f"access={some_grant}"])
    assert "every user can read fstab" in sole_error(result) and result.returncode == 32
    assert "access import" in user.refusal("service", "install", "demo", "mnt", "--access", some_grant)
    assert "would not see" in user.refusal(
        "service", "install", "demo", "mnt", env={"STORJFS_ACCESS": some_grant}
    )


def test_a_unit_for_gcs_names_the_key_file(user):
    key = user.file("key.json", "{}")
    user.run(
        "service", "install", "gs://demo", user.folder(), env={"GOOGLE_APPLICATION_CREDENTIALS": key.name}
    )
    (unit,) = (user.home / ".config/systemd/user").iterdir()
    assert f'\nEnvironment="GOOGLE_APPLICATION_CREDENTIALS={key}"\n' in unit.read_text()


def command_of(unit: str) -> list[str]:
    """As systemd.service(5) reads ExecStart."""
    (line,) = (line for line in unit.splitlines() if line.startswith("ExecStart="))
    words = shlex.split(line.removeprefix("ExecStart="), posix=False)
    unescaped = (os.fsdecode(codecs.escape_decode(word[1:-1].encode())[0]) for word in words)
    return [word.replace("%%", "%").replace("$$", "$") for word in unescaped]


def test_the_units_command_mounts_and_reports_ready(user, satellite, bucket):
    folder = user.folder('50%h "$HOME" \\ ü\nExecStartPre=x')
    user.file("grant", user.env.pop("STORJFS_ACCESS"))
    user.run(
        "service", "install", bucket, folder.name, "--access", "grant", "--cache-size=64M", "--read-only"
    )
    (unit,) = (user.home / ".config/systemd/user").iterdir()
    assert "\nExecStartPre" not in unit.read_text() and "\nType=notify\n" in unit.read_text()
    if shutil.which("systemd-analyze"):
        runtime = {"XDG_RUNTIME_DIR": str(user.folder("run"))}
        verdict = user.call(["systemd-analyze", "--user", "--man=no", "verify", unit], env=runtime)
        assert verdict.returncode == 0 and unit.name not in verdict.stderr, verdict.stderr

    command = command_of(unit.read_text())
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.settimeout(SECONDS)
        systemd.bind("")
        notify = {"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode()}
        daemon = user.start(*command[command.index("mount") :], env=notify, cwd="/")
        assert systemd.recv(100) == b"READY=1"
    status = user.status(folder)
    assert (status["source"], status["state_limit"], status["read_only"]) == (
        f"sj://{bucket}",
        64 << 20,
        True,
    )
    daemon.terminate()
    assert daemon.wait(SECONDS) == 0
