"""Starting a mount, and every way in which that is refused."""

import os
import signal
import socket
import stat
from pathlib import Path

from storjfs.crypto.grant import Grant
from tests.cli.user import (
    SECONDS,
    STORJFS,
    is_mounted,
    is_running,
    needs_root,
    sole_error,
    under_another_passphrase,
)


def test_with_no_grant_the_embedded_store_keeps_files(user):
    folder = user.folder("a b\\ü")
    result = user.attempt("mount", "demo", folder.name)
    assert result.stdout == f"Mounted sj://demo on {folder}.\n"
    assert f"stays on this machine, in {user.home}/.local/share/storjfs" in result.stderr
    (folder / "note").write_text("kept")
    assert "embedded store" in user.refusal("share", folder)
    pid = user.status(folder)["pid"]
    user.run("unmount", ".", cwd=folder)
    assert not is_running(pid) and not is_mounted(folder)
    user.mount("sj://demo/", "--state-dir", "empty", "--read-only", at=folder.name)
    assert (folder / "note").read_text() == "kept"
    assert os.statvfs(folder).f_flag & os.ST_RDONLY


def test_options_beat_the_config_which_beats_the_defaults(user, bucket):
    user.file(user.config / "config.toml", '[mount]\ncache-size = "1.5 gb"\n')
    assert user.status(user.mount(bucket))["state_limit"] == 1_500_000_000
    other = user.mount(f"{bucket}/sub", "--cache-size", "64MiB", at="other")
    assert user.status(other)["state_limit"] == 64 << 20


def test_the_grant_stays_out_of_the_daemons_command_line_environment_and_log(user, satellite):
    status = user.status(user.mount("made-on-demand", "--create", "--access", satellite.grant))
    for path in (f"/proc/{status['pid']}/cmdline", f"/proc/{status['pid']}/environ", status["log"]):
        assert satellite.grant.encode() not in Path(path).read_bytes()
    assert stat.S_IMODE(os.stat(status["log"]).st_mode) == 0o600
    assert not Path(status["log"]).is_relative_to(status["state_dir"])


def test_a_mistyped_grant(user, some_grant):
    mistyped = some_grant[:50] + some_grant[51:]
    message = user.refusal("mount", "demo", user.folder(), "--access", mistyped)
    assert "not a valid access grant" in message and mistyped[:20] not in message
    assert "no file and no saved grant" in user.refusal("mount", "demo", "mnt", "--access", "wrok")
    assert "is empty" in user.refusal("mount", "demo", "mnt", "--access", "")


def test_a_missing_bucket(user, satellite):
    assert "the bucket nowhere does not exist; add --create" in user.refusal(
        "mount", "nowhere", user.folder()
    )


def test_an_unreachable_satellite_stops_a_first_mount_only(user, satellite, bucket):
    (user.mount(bucket) / "note").write_text("hello")
    user.run("unmount", "mnt")
    satellite.stop()
    assert "satellite" in user.refusal("mount", bucket, "mnt", "--timeout=1", "--state-dir=new")
    again = user.attempt("mount", bucket, "mnt", "--timeout=1", "--create")
    assert again.returncode == 0 and "working offline" in again.stderr


def test_interrupting_a_mount_that_waits_shows_no_traceback(user, some_grant):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(SECONDS)
        grant = Grant.parse(some_grant)
        address = grant.satellite_address.replace(":7777", f":{silent.getsockname()[1]}")
        access = {"STORJFS_ACCESS": Grant(address, grant.api_key, grant.keys).serialize()}
        mounting = user.start(
            "mount", "demo", user.folder(), "--foreground", env=access, preexec_fn=heed_ctrl_c
        )
        with silent.accept()[0]:
            mounting.send_signal(signal.SIGINT)
            assert mounting.communicate(timeout=SECONDS) == ("", "\nAborted!\n")


def heed_ctrl_c() -> None:
    """A shell starts background jobs, a test run perhaps, with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_an_unfit_mountpoint(user):
    assert "does not exist" in user.refusal("mount", "demo", "nowhere")
    assert "not a folder" in user.refusal("mount", "demo", user.file("full/file", "x"))
    assert "not empty" in user.refusal("mount", "demo", "full")


def test_a_mountpoint_or_state_folder_in_use(user, bucket):
    folder = user.mount(bucket)
    assert f"{folder} is in use: sj://{bucket}" in user.refusal("mount", bucket, folder)
    assert "is in use by another mount" in user.refusal("mount", bucket, user.folder("second"))
    assert user.status(folder)["online"]


@needs_root
def test_a_missing_fuse_device(user):
    hide_it = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "sh"]
    result = user.call([*hide_it, *STORJFS, "mount", "demo", user.folder()])
    assert "/dev/fuse is missing" in sole_error(result)


def test_nothing_of_the_daemons_may_lie_inside_its_mount(user, bucket):
    (user.home / "link").symlink_to(folder := user.folder())
    assert "the state folder" in user.refusal("mount", bucket, folder, "--state-dir", "link/state")
    assert "the log" in user.refusal("mount", bucket, folder, env={"XDG_STATE_HOME": str(folder)})
    inside = {"XDG_DATA_HOME": str(folder)}
    assert "the embedded store" in user.refusal("mount", bucket, folder, "--local", env=inside)
    assert list(folder.iterdir()) == []


def test_the_wrong_passphrase_gets_a_warning(user, satellite, bucket):
    assert user.rclone(satellite.grant, "touch", f"sj:{bucket}/file").returncode == 0
    wrong = under_another_passphrase(satellite.grant)
    result = user.attempt("mount", bucket, user.folder(), env={"STORJFS_ACCESS": wrong})
    assert "1 object cannot be decrypted" in result.stderr


def test_the_descriptor_limit_is_raised_to_the_hard_one(user, bucket):
    user.call(["prlimit", "--nofile=256:900", *STORJFS, "mount", bucket, user.folder()])
    limits = Path(f"/proc/{user.status('mnt')['pid']}/limits").read_text()
    assert [line.split()[3:5] for line in limits.splitlines() if "open files" in line] == [["900", "900"]]
