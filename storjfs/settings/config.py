"""The settings file: defaults for the options of `storjfs mount`."""

import tomllib
from collections.abc import Callable
from pathlib import Path

from storjfs.messages.failure import Failure
from storjfs.settings import ownership, units
from storjfs.settings.folders import config_folder
from storjfs.settings.textfile import read_text

FORMAT_VERSION = 1

_QUANTITIES: dict[str, Callable[[str], float]] = {
    "cache-size": units.parse_size,
    "dir-cache-time": units.parse_duration,
    "write-delay": units.parse_duration,
    "timeout": units.parse_duration,
    "bwlimit": units.parse_rate,
    "uid": ownership.user,
    "gid": ownership.group,
    **dict.fromkeys(("umask", "file-perms", "dir-perms"), ownership.octal),
}
_SWITCHES = ("write-through", "allow-other", "shared-locks", "notify")


def config_file() -> Path:
    return config_folder() / "config.toml"


def check_version(path: Path, version: object, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise Failure(f"{path}: the version must be a whole number, such as {newest}")
    if version > newest:
        raise Failure(
            f"{path} has format version {version}, and this storjfs reads {newest}; upgrade storjfs"
        )


def mount_defaults() -> dict[str, object]:
    """Checked values, as typed, by the options' Python names."""
    path = config_file()
    try:
        document = tomllib.loads(read_text(path))
    except FileNotFoundError:
        return {}
    except tomllib.TOMLDecodeError as error:
        hint = 'a setting looks like cache-size = "10G", with straight quotes'
        raise Failure(f"{path} is not valid TOML: {error}; {hint}") from None
    check_version(path, document.pop("version", 1), FORMAT_VERSION)
    settings = document.pop("mount", {})
    if document or not isinstance(settings, dict):
        raise Failure(f"{path}: unknown entry {next(iter(document), 'mount')!r}; settings go under [mount]")
    for name, value in settings.items():
        if problem := _problem(name.replace("_", "-"), value):
            raise Failure(f"{path}: {name}: {problem}")
    return {name.replace("-", "_"): value for name, value in settings.items()}


def _problem(name: str, value: object) -> str | None:
    if name in _SWITCHES:
        return None if isinstance(value, bool) else "write true or false, without quotes"
    if name not in _QUANTITIES:
        return f"unknown setting; [mount] takes {', '.join([*_QUANTITIES, *_SWITCHES])}"
    if _QUANTITIES[name] is ownership.octal and not isinstance(value, str):
        return 'write it in octal and in quotes, like "664" or "022"'  # 0o664 arrives as 436
    try:
        _QUANTITIES[name](str(value))
    except ValueError as error:
        return str(error)
    return None
