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

import pytest

from storjfs.cli import fstab
from storjfs.messages.failure import Failure
from tests.cli import second_account
from tests.cli.second_account import NAME, UID
from tests.cli.user import SECONDS, STORJFS, needs_root, sole_error

HELPER = [sys.executable, "-c", "from storjfs.cli.fstab import main; main()"]


class Machine:
    """Runs commands in the namespace that `second_account` holds."""

    def __init__(self, user, pid: int) -> None:
        self._user = user
        self._enter = ["nsenter", f"--target={pid}", "--mount"]

    def as_root(self, *command) -> subprocess.CompletedProcess:
        return self._user.call([*self._enter, *command])

    def as_account(self, *command) -> str:
        result = self.as_root("setpriv", f"--reuid={UID}", f"--regid={UID}", "--clear-groups", *command)
        assert result.returncode == 0, result.stderr
        return result.stdout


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
    assert user.rclone(satellite.grant, "lsf", f"sj:{bucket}").stdout == "note\n"


def test_the_helper_takes_the_usual_options():
    options = 'rw,ro,nosuid,user=someone,allow_other,dir-cache-time=5m,state_dir="/a,b",noauto,comment=x'
    expected = ["--read-only", "--allow-other", "--dir-cache-time=5m", "--state-dir=/a,b"]
    assert fstab.translate(options, sloppy=False) == (expected, None)
    assert fstab.translate("wobble", sloppy=True) == ([], None)
    with pytest.raises(Failure, match="unknown option 'wobble'"):
        fstab.translate("wobble", sloppy=False)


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
