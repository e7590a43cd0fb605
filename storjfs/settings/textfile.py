"""The one place that reads the small text files which people save: grants, passphrases and settings."""

import codecs
import sys
from pathlib import Path

from storjfs.messages.failure import Failure

MAX_SIZE = 1 << 20

_MARKS = [  # UTF-32 first: its little-endian mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_QUOTE_PAIRS = ('""', "''", "``", "“”", "‘’")


def read_text(path: Path) -> str:
    """The text with plain newlines. `-` is standard input."""
    if str(path) == "-":
        return _decode(sys.stdin.buffer.read(MAX_SIZE + 1), "standard input")
    with path.open("rb") as file:
        return _decode(file.read(MAX_SIZE + 1), str(path))


def is_quoted(text: str) -> bool:
    return len(text) >= 2 and text[0] + text[-1] in _QUOTE_PAIRS


def bare_token(text: str) -> str:
    """A grant or key without the quotes, line breaks and invisible marks that pasting adds."""
    token = "".join(c for c in text.replace("\\\n", "") if c.isprintable() and not c.isspace())
    return token[1:-1] if is_quoted(token) else token


def _decode(data: bytes, name: str) -> str:
    if len(data) > MAX_SIZE:
        raise Failure(f"{name} is larger than 1 MiB, so it is not the file that is meant here")
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and not len(data) % 2:
        # UTF-16 without a mark: most high bytes are zero. A stray NUL must not turn text into other text.
        for wide, high, low in (("utf-16-be", data[::2], data[1::2]), ("utf-16-le", data[1::2], data[::2])):
            if 2 * high.count(0) > len(high) and 2 * low.count(0) < len(low):
                encoding = wide
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Failure(f"{name}, line {line}: this is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
