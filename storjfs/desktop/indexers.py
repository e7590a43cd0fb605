"""Which indexers would walk a mount. That costs downloads, and their indexes are not encrypted."""

import ast
import configparser
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import platformdirs

UPDATEDB_SETTINGS = Path("/etc/updatedb.conf")
_TRACKER = "org.freedesktop.Tracker3.Miner.Files"  # LocalSearch kept the name
_GSETTINGS_SECONDS = 10


def warnings(mountpoints: Sequence[str]) -> Iterator[str]:
    """Each ends in the command that keeps that indexer out."""
    if _updatedb_enters():
        yield (
            "updatedb lists every file of a mount that root may enter; run: "
            f"""sudo sed -i 's/^PRUNEFS *= *"/&fuse.storjfs /' {UPDATEDB_SETTINGS}"""
        )
    if mountpoints:
        yield from _tracker_warnings(mountpoints)
        yield from _baloo_warnings(mountpoints)


def _updatedb_enters() -> bool:
    try:
        settings = UPDATEDB_SETTINGS.read_text(errors="replace")
    except OSError:
        return False
    pruned = re.search(r'^\s*PRUNEFS\s*=\s*"([^"]*)"', settings, re.MULTILINE)
    return not pruned or "fuse.storjfs" not in pruned[1].lower().split()


def _tracker_warnings(mountpoints: Sequence[str]) -> Iterator[str]:
    """It enters no mount from above, so only a folder of its own that lies in one matters."""
    for key in ("index-recursive-directories", "index-single-directories"):
        folders = {entry: _tracker_folder(entry) for entry in _tracker_setting(key)}
        inside = {
            entry: folder
            for entry, folder in folders.items()
            if folder and any(map(Path(os.path.realpath(folder)).is_relative_to, mountpoints))
        }
        if inside:
            command = [
                "gsettings",
                "set",
                _TRACKER,
                key,
                repr([each for each in folders if each not in inside]),
            ]
            names = ", ".join(inside.values())
            yield f"GNOME's search reads the files in {names}; run: {_for_a_shell(command)}"


def _tracker_setting(key: str) -> list[str]:
    with suppress(OSError, subprocess.SubprocessError, ValueError, SyntaxError):  # no such indexer here
        command = ["gsettings", "get", _TRACKER, key]
        said = subprocess.run(command, capture_output=True, check=True, timeout=_GSETTINGS_SECONDS).stdout
        return list(ast.literal_eval(said.decode().removeprefix("@as ")))
    return []


def _tracker_folder(entry: str) -> str:
    """`&MUSIC` is that folder of user-dirs.dirs. Tracker skips one that is unset, or the home folder."""
    if not entry.startswith("&"):
        return os.path.expanduser(os.path.expandvars(entry))
    with suppress(OSError):
        folders = (platformdirs.user_config_path() / "user-dirs.dirs").read_text(errors="surrogateescape")
        name = re.escape(entry[1:].replace("_", ""))
        if found := re.search(rf'^XDG_{name}_DIR="(.*)"', folders, re.MULTILINE):
            folder = os.path.expandvars(found[1])
            return "" if Path(folder) == Path.home() else folder
    return ""


def _baloo_warnings(mountpoints: Sequence[str]) -> Iterator[str]:
    program = next(filter(shutil.which, ("balooctl6", "balooctl")), None)
    settings = configparser.ConfigParser(interpolation=None, strict=False)
    with suppress(configparser.Error, UnicodeError):
        settings.read(platformdirs.user_config_path() / "baloofilerc")
    if not program or settings.get("Basic Settings", "Indexing-Enabled", fallback="true") == "false":
        return

    def folders(key: str, default: str) -> list[str]:
        plain = settings.get("General", key, fallback=default)
        return os.path.expandvars(settings.get("General", f"{key}[$e]", fallback=plain)).split(",")

    for mountpoint in mountpoints:
        if _is_walked(mountpoint, folders("folders", "$HOME"), folders("exclude folders", "")):
            command = [program, "config", "add", "excludeFolders", mountpoint]
            yield f"KDE's search may read every file in {mountpoint}; run: {_for_a_shell(command)}"


def _is_walked(mountpoint: str, roots: Sequence[str], ignored: Sequence[str]) -> bool:
    path = Path(mountpoint)
    if any(os.path.isabs(folder) and path.is_relative_to(folder) for folder in ignored):
        return False
    for root in map(Path, filter(os.path.isabs, roots)):
        if root.is_relative_to(path):
            return True
        if path.is_relative_to(root) and not any(
            name.startswith(".") for name in path.relative_to(root).parts
        ):
            return True
    return False


def _for_a_shell(words: Sequence[str]) -> str:
    """With double quotes where they are safe and read better."""
    return " ".join(
        f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)
        for word in words
    )
