"""Users, groups and modes, as people type them."""

import grp
import pwd
import re
from collections.abc import Callable

from click.types import FuncParamType

_USUAL_UMASK = 0o022


def _parse_id(text: str, kind: str, look_up: Callable[[str], int]) -> int:
    if re.fullmatch(r"[0-9]{1,10}", text) and int(text) < 2**32 - 1:
        return int(text)
    try:
        return look_up(text)
    except (KeyError, ValueError):
        raise ValueError(f"there is no {kind} {text!r}; give a name, or a number such as 1000") from None


def user(given: object) -> int:
    return _parse_id(str(given), "user", lambda name: pwd.getpwnam(name).pw_uid)


def group(given: object) -> int:
    return _parse_id(str(given), "group", lambda name: grp.getgrnam(name).gr_gid)


def octal(text: str) -> int:
    if not re.fullmatch(r"0*[0-7]{1,4}", digits := text.removeprefix("0o")):
        raise ValueError(f"{text!r} is not a mode; write it in octal, like 664 or 022")
    return int(digits, 8)


def default_mode(perms: int | None, umask: int | None, *, folder: bool) -> int:
    """Permissions that were given without a umask are meant as they are."""
    if perms is None:
        return (0o777 if folder else 0o666) & ~(_USUAL_UMASK if umask is None else umask)
    return perms & ~(umask or 0)


# The help shows each by its function's name.
USER, GROUP, MODE = FuncParamType(user), FuncParamType(group), FuncParamType(octal)
