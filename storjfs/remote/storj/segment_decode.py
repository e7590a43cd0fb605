"""Turns a range of a segment's pieces into plaintext, one step at a time."""

import contextlib
import functools
from collections.abc import Iterator, Mapping

import numpy as np

from storjfs.crypto.content import BlockError, SegmentCipher
from storjfs.crypto.erasure import Bytes, Interpolator, Scheme, find_corrupt
from storjfs.remote.storj.destination import Destination
from storjfs.remote.storj.piece import Piece

_STEP_SIZE = 2 << 20  # so that it stays in the CPU's cache


class SegmentDecoder:
    """Fills `out` with the plaintext from `offset` on. Pieces are by number, and begin at `piece_start`."""

    def __init__(self, scheme: Scheme, cipher: SegmentCipher, offset: int, out: Destination) -> None:
        self._scheme = scheme
        self._cipher = cipher
        blocks = self._blocks_of(offset, len(out))
        self._stripes = self._stripes_of(blocks)
        self.piece_start = self._stripes.start * scheme.share_size
        self.piece_size = len(self._stripes) * scheme.share_size
        most_blocks = min(len(blocks), _STEP_SIZE // cipher.plain_block_size + 2)
        most_stripes = most_blocks * cipher.block_size // scheme.stripe_size + 2
        self.scratch_size = 2 * most_stripes * scheme.stripe_size
        self._known: list[int] = []
        self._plan(offset, out)

    @property
    def is_done(self) -> bool:
        return not self._rest

    @functools.cached_property
    def _scratch(self) -> Bytes:
        return np.empty(self.scratch_size, np.uint8).reshape(2, self._scheme.required, -1)

    def step(self, pieces: Mapping[int, Piece]) -> None:
        """Takes the `columns` of each piece. After a `BlockError` the step is still to do."""
        self._decode(pieces, self._offset, self._run.buffer())
        self._run.mark_filled()
        self._plan(self._offset + len(self._run), self._rest[len(self._run) :])

    def steps(self, pieces: Mapping[int, Piece]) -> Iterator[None]:
        while not self.is_done:
            self.step(pieces)
            yield

    def find_corrupt(self, pieces: Mapping[int, Piece], block: int) -> set[int]:
        """Empty if it cannot tell. The cipher has the last word: a few spares can outvote a sound piece."""
        if len(pieces) == self._scheme.required + 1:
            verdicts = [{number} for number in pieces]
        else:
            columns = self._columns(self._stripes_of(range(block, block + 1)))
            shares = {number: np.empty(len(columns), np.uint8) for number in pieces}
            for number, piece in pieces.items():
                piece.copy_into(shares[number].data, columns.start)
            outvoted = find_corrupt(self._scheme.required, shares)
            verdicts = [outvoted] if outvoted else []
        for suspects in verdicts:
            with contextlib.suppress(BlockError):
                trusted = {n: piece for n, piece in pieces.items() if n not in suspects}
                self._decode(trusted, block * self._cipher.plain_block_size, memoryview(bytearray(1)))
                return suspects
        return set()

    def _plan(self, offset: int, rest: Destination) -> None:
        self._offset, self._rest, self._run = offset, rest, rest.first_run(_STEP_SIZE)
        self.columns = self._columns(self._stripes_of(self._blocks_of(offset, len(self._run))))

    def _decode(self, pieces: Mapping[int, Piece], offset: int, out: memoryview) -> None:
        blocks, block_size = self._blocks_of(offset, len(out)), self._cipher.block_size
        stripes = self._stripes_of(blocks)
        skipped = blocks.start * block_size - stripes.start * self._scheme.stripe_size
        encrypted = self._rebuild(pieces, stripes)[skipped:][: len(blocks) * block_size]
        self._cipher.decrypt_range(offset, encrypted.data, out)

    def _rebuild(self, pieces: Mapping[int, Piece], stripes: range) -> Bytes:
        """The pieces' shares are gathered first: ISA-L is twice as fast on what is in the CPU's cache."""
        scheme, columns = self._scheme, self._columns(stripes)
        data, parity = self._scratch[:, :, : len(stripes) * scheme.share_size]
        known = sorted(pieces)[: scheme.required]
        lost = [number for number in range(scheme.required) if number not in pieces]
        if known != self._known:
            self._known, self._interpolator = known, Interpolator(known, lost)
        sources = [data[n] if n < scheme.required else parity[place] for place, n in enumerate(known)]
        for number, source in zip(known, sources, strict=True):
            pieces[number].copy_into(source.data, columns.start)
        self._interpolator.run(sources, [data[number] for number in lost])
        if scheme.required == 1:
            return np.ravel(data)
        joined: Bytes = np.ravel(self._scratch[1])[: len(stripes) * scheme.stripe_size]  # parity has served
        scheme.join(data, joined)
        return joined

    def _blocks_of(self, offset: int, length: int) -> range:
        block = self._cipher.plain_block_size
        return range(offset // block, -(-(offset + length) // block))

    def _stripes_of(self, blocks: range) -> range:
        block, stripe = self._cipher.block_size, self._scheme.stripe_size
        return range(blocks.start * block // stripe, -(-blocks.stop * block // stripe))

    def _columns(self, stripes: range) -> range:
        """Where these stripes lie in what is fetched of each piece."""
        start = (stripes.start - self._stripes.start) * self._scheme.share_size
        return range(start, start + len(stripes) * self._scheme.share_size)
