import random
import tracemalloc

from storjfs.remote.storj.piece import Piece


def test_any_range_that_is_not_forgotten_comes_back_however_it_was_cut():
    rng, piece, done = random.Random(0), Piece(), 0
    data = rng.randbytes(2_000_000)
    while piece.received < len(data):
        chunk = memoryview(data)[piece.received :][: rng.choice([1, 300, 4096, 30_000])]
        piece.add(chunk, len(chunk) * rng.choice([1, 1, 9]))
        start = rng.randint(done, piece.received)
        out = bytearray(rng.randint(0, piece.received - start))
        piece.copy_into(memoryview(out), start)
        assert out == data[start : start + len(out)]
        if rng.random() < 0.2:
            piece.forget_before(done := start)


def test_neither_tiny_chunks_nor_padded_messages_nor_forgotten_bytes_hold_memory():
    piece = Piece()
    tracemalloc.start()
    try:
        for _ in range(20):
            piece.add(memoryview(bytes(1 << 20)), 1 << 20)
        piece.forget_before(piece.received)
        for _ in range(20):
            piece.add(memoryview(bytes(1 << 20))[:5000], 1 << 20)
        for _ in range(20_000):
            piece.add(memoryview(b"x"), 8)
        assert tracemalloc.get_traced_memory()[0] < 2 * (20 * 5000 + 20_000)
    finally:
        tracemalloc.stop()
