"""The text form of grants, API keys, node IDs and upload IDs."""

import base58

from storjfs.crypto.errors import FormatError

MAX_TEXT_LENGTH = 32 * 1024  # decoding takes quadratic time

_ALPHABET = frozenset(base58.BITCOIN_ALPHABET.decode())


def encode(payload: bytes, version: int = 0) -> str:
    return base58.b58encode_check(bytes([version]) + payload).decode()


def decode(text: str, version: int = 0) -> bytes:
    if not text:
        raise FormatError("it is empty")
    if len(text) > MAX_TEXT_LENGTH:
        raise FormatError(f"it is longer than {MAX_TEXT_LENGTH} characters")
    if not _ALPHABET.issuperset(text):
        position = next(index for index, letter in enumerate(text, 1) if letter not in _ALPHABET)
        raise FormatError(f"character {position} is not in the base58 alphabet")
    try:
        decoded = base58.b58decode_check(text)
    except ValueError:
        raise FormatError("its checksum is wrong, so a part is missing or mistyped") from None
    if decoded[:1] != bytes([version]):
        raise FormatError("it is of another kind or version")
    return decoded[1:]
