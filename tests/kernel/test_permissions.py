"""ACLs, and the owners and modes of objects that store none."""

import os
import stat
import subprocess
import sys
import tempfile

import pytest

from storjfs.cli import fstab_options
from storjfs.fs import acl
from tests.cli.user import needs_root
from tests.support.mounts import run

GUEST, STRANGER, TEAM = 54321, 54322, 54323

# Run in a folder. All that it prints must be the same on a local disk.
ACL_SCRIPT = f"""
umask 027
as() {{ who=$1; shift; setpriv --reuid=$who --regid=$who --clear-groups "$@" 2>/dev/null; echo $?; }}
chmod 755 .
echo secret > private; chmod 600 private; setfacl -m u:{GUEST}:rw private
cp -a private copy; as {GUEST} cat copy; as {STRANGER} cat copy
cp -a private masked; chmod 600 masked; as {GUEST} cat masked
cp -a private plain; setfacl -b plain; as {GUEST} cat plain
mkdir team; setfacl -m u:{GUEST}:rwx -m d:u:{GUEST}:rwx -m d:g:{TEAM}:rx -m d:o::r team
as {GUEST} touch team/theirs; as {STRANGER} touch team/refused
mkdir -p team/a/b; touch team/a/b/f; mkfifo team/fifo; ln -s a team/link
mkdir team/ended; setfacl -k team/ended; touch team/ended/f
mkdir bare; setfacl -d -m u::rwx,g::rwx,o::rwx bare; touch bare/f
touch setgid; chown {GUEST}:{TEAM} setgid; chmod 2755 setgid; as {GUEST} setfacl -m u:{STRANGER}:r setgid
as {STRANGER} setfacl -m u:{STRANGER}:r private
"""
SHOW_ACLS = "find . ! -type l | sort | xargs getfacl --numeric"


def shell(script, folder):
    return run("sh", "-c", script, cwd=folder)


@needs_root
def test_i6_acls_are_kept_inherited_and_enforced_as_on_a_local_disk(new_mount):
    mount = new_mount(allow_other=True)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as local:
        said, expected = shell(ACL_SCRIPT, local), shell(SHOW_ACLS, local)
    assert said.split() == ["secret", "0", "1", "1", "1", "0", "1", "0", "1"]
    assert shell(ACL_SCRIPT, mount.path) == said
    assert shell(SHOW_ACLS, mount.path) == expected
    mount.remount_afresh()
    assert shell(SHOW_ACLS, mount.path) == expected


@pytest.mark.parametrize("text", ["", "u:1:7", "g::4,", "g::8", "g::4,u:4294967295:7", "g::4,m:5:7", "g::٤"])
def test_a_malformed_acl_counts_as_absent(text):
    metadata = dict.fromkeys(acl.KEYS.values(), text)
    assert acl.xattrs(metadata, stat.S_IFDIR | 0o755) == {}
    assert acl.inherited(metadata, stat.S_IFREG | 0o666, 0o022) == ({}, stat.S_IFREG | 0o644)


def attributes_of(path):
    found = path.stat()
    return found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)


@needs_root
def test_i7_options_give_owner_and_modes_to_what_rclone_uploaded(new_mount, place, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    (tree / "script").write_text("#!/bin/sh\necho ran\n")
    place.rclone("copy", tree, "remote:tree")
    mount = new_mount(start=False, allow_other=True, gid=TEAM, umask="002")
    (config := mount.folder / "home/.config/storjfs").mkdir(parents=True)
    (config / "config.toml").write_text(f'[mount]\nuid = {GUEST}\nfile-perms = "777"\n')
    mount.start()
    assert attributes_of(mount / "tree") == attributes_of(mount / "tree/script") == (GUEST, TEAM, 0o775)

    def work_as(groups):
        become = ["setpriv", f"--reuid={STRANGER}", f"--regid={STRANGER}", groups]
        script = "umask 022; ./script; echo >> script && touch new && mkdir folder"
        done = subprocess.run([*become, "sh", "-c", script], cwd=mount / "tree", capture_output=True)
        return done.stdout, done.returncode == 0

    assert work_as("--clear-groups") == (b"ran\n", False)
    assert work_as(f"--groups={TEAM}") == (b"ran\n", True)
    (mount / "root's").touch(0o644)
    made = {
        "tree/new": (STRANGER, STRANGER, 0o644),
        "tree/folder": (STRANGER, STRANGER, 0o755),
        "root's": (0, 0, 0o644),
    }
    mount.remount_afresh(uid="daemon", gid=None, umask=None, file_perms="666", dir_perms="0700")
    assert {name: attributes_of(mount / name) for name in made} == made
    assert [attributes_of(mount / name) for name in ("tree", "tree/script")] == [(1, 0, 0o700), (1, 0, 0o666)]


def test_fstab_takes_these_options():
    options = fstab_options.parse(
        "uid=1,gid=2,umask=002,file_perms=666,dir_perms=777,shared_locks", sloppy=False
    )
    expected = "--uid=1 --gid=2 --umask=002 --file-perms=666 --dir-perms=777 --shared-locks"
    assert options.arguments == expected.split()


@pytest.mark.parametrize(
    ("config", "options", "said"),
    [
        ("", ["--uid=no such one"], "there is no user"),
        ("", ["--gid=4294967295"], "there is no group"),
        ("", ["--file-perms=689"], "write it in octal"),
        ("umask = 0o022", [], "in quotes"),
        ("shared-locks = true", ["--read-only"], "--no-shared-locks"),
    ],
)
def test_bad_values_are_explained(tmp_path, config, options, said):
    (tmp_path / "storjfs").mkdir()
    (tmp_path / "storjfs/config.toml").write_text(f"[mount]\n{config}\n")
    command = [sys.executable, "-m", "storjfs", "mount", "bucket", tmp_path / "absent", *options]
    env = os.environ | {"XDG_CONFIG_HOME": str(tmp_path), "HOME": str(tmp_path)}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode and said in done.stderr and "Traceback" not in done.stderr
