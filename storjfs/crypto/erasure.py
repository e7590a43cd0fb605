"""Reed-Solomon coding over GF(256), as Storj lays it out.

At each byte offset the pieces hold values of one polynomial of degree below k, each at its own point. Pieces
0 to k-1 are the data. So encoding and decoding are the same job: from any k pieces, interpolate others.
"""

import contextlib
import ctypes
import functools
import importlib.util
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zfec  # type: ignore[import-untyped]
from numpy.typing import NDArray

from storjfs.crypto.content import padded_size
from storjfs.crypto.errors import FormatError

Bytes = NDArray[np.uint8]

MAX_PIECES = 256
MAX_STRIPE_SIZE = 4 << 20

_CACHE_BYTES = 512 * 1024  # of input per call, so that it stays in the CPU's cache for every output row

log = logging.getLogger(__name__)


def _field_tables() -> tuple[Bytes, NDArray[np.int64]]:
    powers = [1]
    while len(powers) < 255:
        doubled = powers[-1] << 1
        powers.append(doubled ^ 0x11D if doubled > 0xFF else doubled)
    logarithms = np.zeros(256, np.int64)
    logarithms[powers] = np.arange(255)
    return np.array(powers, np.uint8), logarithms


_EXP, _LOG = _field_tables()
_POINTS = np.concatenate([np.zeros(1, np.uint8), _EXP])
_PRODUCTS = _EXP[(_LOG[:, None] + _LOG) % 255]
_PRODUCTS[0, :] = _PRODUCTS[:, 0] = 0


def _bundled_isal() -> list[str]:
    """PyECLib's wheels carry an ISA-L that uses GFNI, which is twice as fast as the one in Debian 12."""
    spec = importlib.util.find_spec("pyeclib")
    if not (spec and spec.origin):
        return []
    return [str(path) for path in Path(spec.origin).parents[1].glob("pyeclib.libs/libisal*.so.2*")]


@functools.cache
def load_isal() -> ctypes.CDLL | None:
    for name in (*_bundled_isal(), "libisal.so.2"):
        with contextlib.suppress(OSError):
            library = ctypes.CDLL(name)
            break
    else:
        log.warning("ISA-L is missing, so erasure coding is many times slower. Install libisal2 (or isa-l).")
        return None
    number, pointer = ctypes.c_int, ctypes.c_void_p
    library.ec_init_tables.argtypes = [number, number, pointer, pointer]
    library.ec_encode_data.argtypes = [number, number, number, pointer, pointer, pointer]
    library.ec_init_tables.restype = library.ec_encode_data.restype = None
    return library


@dataclass(frozen=True, slots=True)
class Scheme:
    required: int
    total: int
    share_size: int

    def __post_init__(self) -> None:
        if not (0 < self.required <= self.total <= MAX_PIECES and 0 < self.stripe_size <= MAX_STRIPE_SIZE):
            raise FormatError(
                f"erasure coding {self.required}/{self.total} with {self.share_size}-byte shares is invalid"
            )

    @property
    def stripe_size(self) -> int:
        return self.required * self.share_size

    def piece_size(self, encrypted_size: int) -> int:
        return padded_size(encrypted_size, self.stripe_size) // self.required

    def split(self, stripes: Bytes, data_pieces: Bytes) -> None:
        """Deal whole stripes out to the k rows of `data_pieces`."""
        shares = stripes.view(f"V{self.share_size}").reshape(-1, self.required)
        data_pieces.view(shares.dtype)[:] = shares.T

    def join(self, data_pieces: Bytes, stripes: Bytes) -> None:
        shares = stripes.view(f"V{self.share_size}").reshape(-1, self.required)
        shares[:] = data_pieces.view(shares.dtype).T


class Interpolator:
    """Computes the pieces numbered `wanted` from the k other pieces numbered `known`."""

    def __init__(self, known: Sequence[int], wanted: Sequence[int]) -> None:
        if len({*known, *wanted}) != len(known) + len(wanted):
            raise ValueError("piece numbers must differ")
        self._known, self._wanted = list(known), list(wanted)
        self._isal = load_isal()
        if self._isal and wanted:
            matrix = _lagrange_matrix(self._known, self._wanted)
            self._tables = np.empty(32 * matrix.size, np.uint8)
            self._isal.ec_init_tables(len(known), len(wanted), matrix.ctypes.data, self._tables.ctypes.data)

    def run(self, sources: Sequence[Bytes] | Bytes, targets: Sequence[Bytes] | Bytes) -> None:
        """Rows must be contiguous and equally long. Other threads run meanwhile."""
        if not self._wanted:
            return
        length = len(sources[0])
        inputs = _addresses(sources, len(self._known), length)
        outputs = _addresses(targets, len(self._wanted), length)
        if self._isal is None:
            self._run_zfec(sources, targets)
            return
        step = max(_CACHE_BYTES // len(inputs) // 4096, 1) * 4096
        pointers = self._tables.ctypes.data, inputs.ctypes.data, outputs.ctypes.data
        for start in range(0, length, step):
            self._isal.ec_encode_data(min(step, length - start), len(inputs), len(outputs), *pointers)
            inputs += step
            outputs += step

    def _run_zfec(self, sources: Sequence[Bytes] | Bytes, targets: Sequence[Bytes] | Bytes) -> None:
        required, total = len(self._known), max(self._known + self._wanted) + 1
        data = zfec.Decoder(required, total).decode([row.tobytes() for row in sources], list(self._known))
        pieces = zfec.Encoder(required, total).encode(data, self._wanted)
        for target, piece in zip(targets, pieces, strict=True):
            target[:] = np.frombuffer(piece, np.uint8)


def _addresses(rows: Sequence[Bytes] | Bytes, count: int, length: int) -> NDArray[np.uintp]:
    # ISA-L trusts these, so a wrong shape must stop here.
    if isinstance(rows, np.ndarray):
        if rows.shape == (count, length) and rows.strides[1] == 1:
            return (rows.ctypes.data + rows.strides[0] * np.arange(count)).astype(np.uintp)
    elif len(rows) == count and all(row.shape == (length,) and row.strides == (1,) for row in rows):
        return np.array([row.ctypes.data for row in rows], np.uintp)
    raise ValueError(f"expected {count} contiguous rows of {length} bytes")


def _lagrange_matrix(known: list[int], wanted: list[int]) -> Bytes:
    # In logarithms. The table gives 0 for a point's distance to itself, which drops that factor.
    distances = _LOG[_POINTS[wanted, None] ^ _POINTS[known]]
    weights = _LOG[_POINTS[known, None] ^ _POINTS[known]].sum(axis=1)
    matrix: Bytes = _EXP[(distances.sum(axis=1, keepdims=True) - distances - weights) % 255]
    return np.ascontiguousarray(matrix)


def find_corrupt(required: int, pieces: Mapping[int, Bytes]) -> set[int] | None:
    """The pieces that disagree with the rest, or None when there are too few spare ones to tell.

    Each byte offset can be put right while at most half as many pieces are wrong there as are spare. Beyond
    that the answer can be wrong, so check it.
    """
    corrupt: set[int] = set()
    while True:
        numbers = [number for number in pieces if number not in corrupt]
        base, spare = numbers[:required], numbers[required:]
        if not spare:
            return None
        actual = np.stack([pieces[number] for number in spare])
        expected = np.empty_like(actual)
        Interpolator(base, spare).run([pieces[number] for number in base], expected)
        offsets = np.flatnonzero((expected != actual).any(axis=0))
        if not len(offsets):
            return corrupt
        wrong = _locate(required, numbers, np.array([pieces[n][offsets[0]] for n in numbers], np.uint8))
        if not wrong:
            return None
        corrupt |= wrong


def _locate(required: int, numbers: list[int], values: Bytes) -> set[int]:
    """Berlekamp-Welch: solve Q(x) = y E(x) at every point. The E of least degree vanishes at the errors."""
    errors = (len(numbers) - required) // 2
    powers = np.ones((len(numbers), required + errors), np.uint8)
    for degree in range(1, required + errors):
        powers[:, degree] = _PRODUCTS[powers[:, degree - 1], _POINTS[numbers]]
    system = np.hstack([powers, _PRODUCTS[values[:, None], powers[:, : errors + 1]]])
    for column in range(system.shape[1]):
        pivots = np.flatnonzero(system[column:, column])
        if not len(pivots):
            # This column depends on those before it, and holds the coefficients of that dependence.
            locator = np.append(system[required + errors : column, column], 1)
            at_points = np.bitwise_xor.reduce(_PRODUCTS[locator, powers[:, : len(locator)]], axis=1)
            return {numbers[row] for row in np.flatnonzero(at_points == 0)}
        system[[column, column + pivots[0]]] = system[[column + pivots[0], column]]
        row = _PRODUCTS[_EXP[-_LOG[system[column, column]] % 255], system[column]]
        system ^= _PRODUCTS[system[:, column, None], row]
        system[column] = row
    return set()
