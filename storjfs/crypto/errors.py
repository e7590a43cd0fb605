"""What the parsers and ciphers fail with. Messages hold no secret."""


class CryptoError(Exception):
    """Base of every failure in this package."""


class FormatError(CryptoError):
    """The input is malformed or too large."""


class DecryptionError(CryptoError):
    """The key is wrong, or the ciphertext was changed."""


class VerificationError(CryptoError):
    """A certificate chain does not hold together."""


class NoKeyError(CryptoError):
    """The grant holds no encryption key for this path."""
