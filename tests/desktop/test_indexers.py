"""Each warning of `doctor` ends in a command, and that command must mend it."""

import re
import subprocess

import pytest

from storjfs.desktop import indexers

SCHEMA = """<schemalist><schema id="org.freedesktop.Tracker3.Miner.Files" path="/tracker/">
<key name="index-recursive-directories" type="as">
<default>['&amp;DOCUMENTS', '&amp;MUSIC', '$HOME/Work']</default></key>
<key name="index-single-directories" type="as"><default>['$HOME']</default></key>
</schema></schemalist>"""


@pytest.fixture
def gnome(user, monkeypatch):
    """The indexer's settings, kept in a file of this user's."""
    schemas = user.file("schemas/tracker.gschema.xml", SCHEMA).parent
    subprocess.run(["glib-compile-schemas", schemas], check=True)
    user.file(".config/user-dirs.dirs", 'XDG_DOCUMENTS_DIR="$HOME/Papers"\nXDG_MUSIC_DIR="$HOME/"\n')
    user.env.update(GSETTINGS_BACKEND="keyfile", GSETTINGS_SCHEMA_DIR=str(schemas))


def advice(user, about: str) -> list[str]:
    return re.findall(rf"^warn +Indexers +{about}.*?; run: (.*)$", user.run("doctor"), re.MULTILINE)


def test_doctor_says_how_to_keep_gnomes_search_out(user, gnome):
    user.folder("Work")
    (inside := user.mount("demo", at="Work/Storj") / "Papers").mkdir()
    (user.home / "Papers").symlink_to(inside)
    (command,) = advice(user, "GNOME")
    assert user.call(["sh", "-c", command]).returncode == 0
    assert advice(user, "GNOME") == []
    kept = user.call(
        ["gsettings", "get", "org.freedesktop.Tracker3.Miner.Files", "index-recursive-directories"]
    )
    assert kept.stdout == "['&MUSIC', '$HOME/Work']\n"


def test_the_advice_for_updatedb_adds_our_type_to_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(indexers, "UPDATEDB_SETTINGS", settings := tmp_path / "updatedb.conf")
    assert list(indexers.warnings([])) == []
    settings.write_text('# PRUNEFS="fuse.storjfs"\nPRUNEFS="NFS fuse.sshfs"\n')
    (warning,) = indexers.warnings([])
    subprocess.run(warning.partition("run: sudo ")[2], shell=True, check=True)
    assert list(indexers.warnings([])) == []
    assert settings.read_text().endswith('\nPRUNEFS="fuse.storjfs NFS fuse.sshfs"\n')


@pytest.mark.parametrize(
    ("settings", "mountpoint", "is_walked"),
    [
        ("", "Storj", True),
        ("", ".hidden/Storj", False),
        ("[General]\nexclude folders[$e]=$HOME/Other/,$HOME/Storj/\n", "Storj", False),
        ("[General]\nfolders[$e]=$HOME/Storj/Papers/\n", "Storj", True),
        ("[General]\nfolders[$e]=$HOME/Papers/\n", "Storj", False),
        ("[Basic Settings]\nIndexing-Enabled=false\n", "Storj", False),
    ],
)
def test_kdes_settings_are_read(user, monkeypatch, settings, mountpoint, is_walked):
    user.file("bin/balooctl6", "").chmod(0o755)
    monkeypatch.setenv("PATH", str(user.home / "bin"))
    monkeypatch.setenv("HOME", str(user.home))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(user.file(".config/baloofilerc", settings).parent))
    assert any("KDE" in each for each in indexers.warnings([str(user.home / mountpoint)])) == is_walked
