"""Text for people: safe names, round sizes and times."""

# Scripts and emoji need the joiners, and they cannot move a cursor or reorder a line.
_JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """Escape whatever could steer a terminal or forge a line, and bytes that are not UTF-8."""
    return text if text.isprintable() else "".join(map(_escaped, text))


def _escaped(character: str) -> str:
    if character.isprintable() or character in _JOINERS:
        return character
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024 or unit == "TiB":
            break
        count /= 1024
    return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours}h {minutes}m"
    return f"{minutes}m {rest}s" if minutes else f"{rest}s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_the_bucket(store: str | None) -> str:
    """The embedded store must never pass for a copy somewhere else."""
    return "in the bucket" + " of the embedded store, on this machine only" * (store == "embedded")
