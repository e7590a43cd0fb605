import logging
import platform
import random

import numpy as np
import pytest
import zfec

from storjfs.crypto import erasure
from storjfs.crypto.erasure import Interpolator, Scheme, find_corrupt
from storjfs.crypto.errors import FormatError


def coded(required, total, length):
    """All pieces of random data, from zfec."""
    rng = random.Random(length)
    pieces = zfec.Encoder(required, total).encode([rng.randbytes(length) for _ in range(required)])
    return np.stack([np.frombuffer(piece, np.uint8) for piece in pieces])


def interpolate(pieces, known, wanted):
    result = np.empty((len(wanted), pieces.shape[1]), np.uint8)
    Interpolator(known, wanted).run([pieces[number] for number in known], result)
    return result


@pytest.mark.parametrize(("required", "total"), [(1, 3), (2, 4), (4, 10), (29, 110), (29, 256)])
@pytest.mark.parametrize("length", [1, 256, 20_001])
def test_any_pieces_give_the_others_as_zfec_does(required, total, length):
    pieces = coded(required, total, length)
    for order in (list(range(total)), random.Random(1).sample(range(total), total)):
        known, wanted = order[:required], order[required:]
        assert np.array_equal(interpolate(pieces, known, wanted), pieces[wanted])


def test_the_systems_isal_gives_the_same_as_the_bundled_one(monkeypatch):
    monkeypatch.setattr(erasure, "_bundled_isal", lambda: ["/missing/libisal.so.2"])
    monkeypatch.setattr(erasure, "load_isal", erasure.load_isal.__wrapped__)
    assert erasure.load_isal()._name == "libisal.so.2"
    pieces = coded(29, 80, 20_001)
    assert np.array_equal(interpolate(pieces, range(29), range(29, 80)), pieces[29:])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="PyECLib is installed only there")
def test_the_bundled_isal_is_preferred():
    assert hasattr(erasure.load_isal(), "ec_init_tables_gfni")


def test_without_isal_it_warns_and_gives_the_same(monkeypatch, caplog):
    def missing(name):
        raise OSError(name)

    monkeypatch.setattr(erasure.ctypes, "CDLL", missing)
    monkeypatch.setattr(erasure, "load_isal", erasure.load_isal.__wrapped__)
    pieces = coded(4, 10, 512)
    with caplog.at_level(logging.WARNING):
        assert np.array_equal(interpolate(pieces, [9, 1, 5, 3], [0, 2, 7]), pieces[[0, 2, 7]])
    assert "libisal2" in caplog.text


def test_rows_of_the_wrong_shape_never_reach_the_library():
    pieces = coded(2, 4, 64)
    with pytest.raises(ValueError, match="contiguous rows"):
        Interpolator([0, 1], [2]).run(pieces[:2], np.empty((1, 32), np.uint8))


def test_split_deals_shares_in_turn_and_join_undoes_it():
    scheme, stripes = Scheme(3, 5, 2), np.arange(12, dtype=np.uint8)
    rows, joined = np.empty((3, 4), np.uint8), np.empty(12, np.uint8)
    scheme.split(stripes, rows)
    assert rows.tolist() == [[0, 1, 6, 7], [2, 3, 8, 9], [4, 5, 10, 11]]
    scheme.join(rows, joined)
    assert np.array_equal(joined, stripes)


@pytest.mark.parametrize(("encrypted", "piece"), [(7424, 512), (1054208, 36608), (67254016, 2319360)])
def test_piece_sizes_are_storjs(encrypted, piece):
    assert Scheme(29, 110, 256).piece_size(encrypted) == piece


@pytest.mark.parametrize("numbers", [(0, 1, 256), (3, 2, 256), (2, 257, 256), (2, 4, 0), (2, 4, 1 << 30)])
def test_impossible_schemes_are_refused(numbers):
    with pytest.raises(FormatError):
        Scheme(*numbers)


@pytest.mark.parametrize("bad", range(6))
def test_corrupt_pieces_are_found(bad):
    rng = random.Random(bad)
    pieces = coded(29, 110, 300)
    fetched = {number: pieces[number] for number in rng.sample(range(110), 39)}
    corrupt = set(rng.sample(list(fetched), bad))
    for number in corrupt:
        fetched[number][rng.randrange(3) :] ^= rng.randrange(1, 256)
    assert find_corrupt(29, fetched) == corrupt


def test_one_spare_piece_cannot_tell_which_is_corrupt():
    pieces = coded(4, 10, 16)
    pieces[2][5] ^= 1
    assert find_corrupt(4, dict(enumerate(pieces[:5]))) is None
