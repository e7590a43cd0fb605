"""The HTTP headers that Google serves an object with. No I/O.

They travel as pairs of the metadata, so they follow a file through edits, renames and conflict copies.
A content type is such a pair only if somebody chose it: that is, if it is not the one for the object's name.
"""

import mimetypes
import posixpath
from collections.abc import Mapping

from storjfs.remote.base import Metadata

FIELDS = ("contentType", "contentEncoding", "cacheControl", "contentDisposition", "contentLanguage")
_PAIRS = {f"storjfs:http:{name}": name for name in FIELDS}
TYPE, ENCODING, *_ = _PAIRS

UNKNOWN_TYPE = "application/octet-stream"
_OFFICE = "application/vnd.openxmlformats-officedocument."
_OPEN_DOCUMENT = "application/vnd.oasis.opendocument."

# Python's own table without the system's, so that all machines agree, and what some of its versions lack.
_TYPES = mimetypes.MimeTypes().types_map[True] | {
    ".7z": "application/x-7z-compressed",
    ".apk": "application/vnd.android.package-archive",
    ".avi": "video/x-msvideo",
    ".avif": "image/avif",
    ".bz2": "application/x-bzip2",
    ".deb": "application/vnd.debian.binary-package",
    ".docx": _OFFICE + "wordprocessingml.document",
    ".epub": "application/epub+zip",
    ".flac": "audio/flac",
    ".gz": "application/gzip",
    ".ics": "text/calendar",
    ".jar": "application/java-archive",
    ".js": "text/javascript",
    ".jxl": "image/jxl",
    ".m4a": "audio/mp4",
    ".m4v": "video/mp4",
    ".markdown": "text/markdown",
    ".md": "text/markdown",
    ".mjs": "text/javascript",
    ".mka": "audio/x-matroska",
    ".mkv": "video/x-matroska",
    ".odg": _OPEN_DOCUMENT + "graphics",
    ".odp": _OPEN_DOCUMENT + "presentation",
    ".ods": _OPEN_DOCUMENT + "spreadsheet",
    ".odt": _OPEN_DOCUMENT + "text",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".otf": "font/otf",
    ".parquet": "application/vnd.apache.parquet",
    ".pptx": _OFFICE + "presentationml.presentation",
    ".rar": "application/vnd.rar",
    ".rtf": "application/rtf",
    ".tgz": "application/gzip",
    ".toml": "application/toml",
    ".ttf": "font/ttf",
    ".webp": "image/webp",
    ".woff": "font/woff",
    ".woff2": "font/woff2",
    ".xlsx": _OFFICE + "spreadsheetml.sheet",
    ".xz": "application/x-xz",
    ".yaml": "application/yaml",
    ".yml": "application/yaml",
    ".zst": "application/zstd",
}


def type_for(name: str) -> str:
    return _TYPES.get(posixpath.splitext(name)[1].lower(), UNKNOWN_TYPE)


def of(metadata: Metadata) -> dict[str, str]:
    return {key: value for key, value in metadata.items() if key in _PAIRS}


def without(metadata: Metadata) -> dict[str, str]:
    return {key: value for key, value in metadata.items() if key not in _PAIRS}


def from_fields(name: str, fields: Mapping[str, str]) -> dict[str, str]:
    pairs = {key: fields[field] for key, field in _PAIRS.items() if fields.get(field)}
    if pairs.get(TYPE) == type_for(name):
        del pairs[TYPE]
    return pairs


def to_fields(name: str, metadata: Metadata) -> dict[str, str]:
    fields = {_PAIRS[key]: value for key, value in of(metadata).items()}
    kind = fields.get("contentType", "")
    is_usable = kind and kind.isascii() and kind.isprintable()  # it is also sent as a header
    return fields | {"contentType": kind if is_usable else type_for(name)}


def renamed(metadata: Metadata, name: str, new_name: str) -> dict[str, str]:
    """Other clients add a charset to the type that they take from a name. That is no choice of type."""
    pairs = of(metadata)
    if pairs.get(TYPE, "").partition(";")[0] == type_for(name) != type_for(new_name):
        del pairs[TYPE]
    return pairs
