"""The Storj remotes in rclone's config: its file, or what `rclone config show` or `dump` prints."""

import configparser
import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import platformdirs

from storjfs.messages.failure import Failure
from storjfs.settings.textfile import bare_token

Remotes = dict[str, dict[str, str]]

_NATIVE_TYPES = ("storj", "tardigrade")
_ENCRYPTED_MARK = "RCLONE_ENCRYPT_V"
_MAX_NAMES_SHOWN = 10
_SATELLITES = {  # which rclone and the web console name without their IDs
    "us1.storj.io": "12EayRS2V1kEsWESU9QMRseFhdxYxKicsiFmxrsLZHeLUtdps3S",
    "eu1.storj.io": "12L9ZFwhzVpuEKMUNUqkaTLGzwY9G24tbiigLiXpmZWKwmcNDDs",
    "ap1.storj.io": "121RTSDpyNZVcEU84Ticf2L1ntiuUimbWgfATz21tuvgk3vzoA6",
}


@dataclass(frozen=True)
class Login:
    """What a grant is derived from."""

    satellite: str
    api_key: str = field(repr=False)
    passphrase: str = field(repr=False)


def config_file() -> Path:
    if chosen := os.environ.get("RCLONE_CONFIG"):
        return Path(chosen)
    usual, old = platformdirs.user_config_path("rclone") / "rclone.conf", Path.home() / ".rclone.conf"
    return old if old.exists() and not usual.exists() else usual


def full_address(satellite: str) -> str:
    host = satellite.lower().removesuffix(":7777")
    return f"{_SATELLITES[host]}@{host}:7777" if host in _SATELLITES else satellite


def is_config(text: str) -> bool:
    has_types = re.search(r'^\s*type\s*[=:]|"type"\s*:', text, re.MULTILINE | re.IGNORECASE)
    return bool(has_types) or _ENCRYPTED_MARK in text


def credentials(text: str, origin: str, remote: str | None, preferred: str) -> tuple[str, str | Login]:
    """The chosen remote's name, and its grant or what that is made from."""
    remotes = _parse(text, origin)
    name = _choose(remotes, origin, remote, preferred)
    settings, where = remotes[name], f"{origin}: the remote {name!r}"
    if not _is_native(settings):
        raise Failure(f"{where} {_why_not(settings)}")
    if grant := settings.get("access_grant"):  # rclone also prefers it
        return name, grant
    if missing := [key for key in ("api_key", "passphrase") if not settings.get(key)]:
        raise Failure(f"{where} has no access_grant and no {missing[0]}; run `storjfs access create NAME`")
    satellite = bare_token(settings.get("satellite_address") or "us1.storj.io")
    return name, Login(satellite, bare_token(settings["api_key"]), settings["passphrase"])


def _parse(text: str, origin: str) -> Remotes:
    """No message quotes a line, since any may hold a secret."""
    if _ENCRYPTED_MARK in text:
        raise Failure(f"{origin} is encrypted; run `rclone config show | storjfs access import NAME -`")
    if text.lstrip().startswith("{"):
        try:
            dumped = json.loads(text).items()
            return {name: {key: str(value) for key, value in keys.items()} for name, keys in dumped}
        except (ValueError, AttributeError, RecursionError):
            raise Failure(f"{origin} is not what `rclone config dump` prints; give rclone.conf") from None
    parser = configparser.ConfigParser(interpolation=None, strict=False, default_section="")
    try:
        parser.read_string("\n".join(line.strip() for line in text.split("\n")))
    except configparser.Error as error:
        line = getattr(error, "lineno", None) or getattr(error, "errors", [("?",)])[0][0]
        raise Failure(f"{origin}, line {line}: rclone's config has only [NAME] and KEY = VALUE") from None
    return {name.strip(): {k: _unquoted(v) for k, v in parser[name].items()} for name in parser.sections()}


def _unquoted(value: str) -> str:
    """rclone knows these two kinds of quotes, and takes any other as part of the value."""
    for quote in ("`", '"""'):
        if value.startswith(quote) and (end := value.rfind(quote)) >= len(quote):
            return value[len(quote) : end]
    return value


def _choose(remotes: Remotes, origin: str, remote: str | None, preferred: str) -> str:
    native = [name for name, settings in remotes.items() if _is_native(settings)]
    names = ", ".join((native or list(remotes))[:_MAX_NAMES_SHOWN]) or "none"
    if remote is not None:
        if remote not in remotes:
            raise Failure(f"{origin} has no remote {remote!r}; it has: {names}")
        return remote
    if preferred in native:
        return preferred
    if len(candidates := native or list(remotes)) == 1:
        return candidates[0]
    if native:
        raise Failure(f"{origin} has several Storj remotes ({names}); choose one with --remote NAME")
    raise Failure(
        f"{origin} has no remote of the type storj. If yours is s3, through Storj's gateway, "
        "run `storjfs access create NAME` with the passphrase that its keys were made with"
    )


def _is_native(settings: dict[str, str]) -> bool:
    return bare_token(settings.get("type", "")).lower() in _NATIVE_TYPES


def _why_not(settings: dict[str, str]) -> str:
    kind = settings.get("type", "")[:20]
    if kind == "s3":
        return (
            "has S3 keys, which are not a grant; "
            "run `storjfs access create NAME` with the passphrase that they were made with"
        )
    if kind in ("crypt", "chunker", "compress"):
        return f"is a {kind} layer, whose files only rclone can read; copy them out through rclone once"
    return f"has the type {kind!r}, not storj"
