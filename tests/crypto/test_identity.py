import hashlib

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from storjfs.crypto.errors import FormatError, VerificationError
from storjfs.crypto.identity import Identity, PeerIdentity, node_id_from_text, node_id_to_text
from storjfs.crypto.signing import PieceKey, verify_ed25519

ONE, OTHER = Identity.generate(), Identity.generate()


def test_the_id_comes_from_the_authoritys_key():
    key = x509.load_der_x509_certificate(ONE.public.chain[1]).public_key()
    der = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    assert ONE.node_id == hashlib.sha256(hashlib.sha256(der).digest()).digest()[:31] + b"\0"


def test_a_real_satellites_id_survives_its_text_form():
    text = "12EayRS2V1kEsWESU9QMRseFhdxYxKicsiFmxrsLZHeLUtdps3S"
    assert node_id_to_text(node_id_from_text(text)) == text


def test_a_leaf_cannot_borrow_another_authority():
    for chain in ([OTHER.public.chain[0], ONE.public.chain[1]], ONE.public.chain[1:], [b"junk", b"junk"]):
        with pytest.raises(VerificationError):
            PeerIdentity.from_chain(chain)


def test_a_saved_identity_signs_as_before():
    signature = Identity.from_pem(ONE.to_pem()).sign(b"order")
    assert ONE.public.verify(b"order", signature)
    assert not ONE.public.verify(b"other order", signature)
    assert not OTHER.public.verify(b"order", signature)
    with pytest.raises(FormatError, match="does not belong"):
        Identity.from_pem(OTHER.key_pem() + b"".join(ONE.public.chain_pem()))


def test_a_piece_key_signs_after_its_trip_to_the_client():
    key = PieceKey.generate()
    signature = PieceKey.parse(key.serialize()).sign(b"order")
    assert verify_ed25519(key.public_key, b"order", signature)
    assert not verify_ed25519(key.public_key, b"other order", signature)
    assert not verify_ed25519(b"short", b"order", signature)
