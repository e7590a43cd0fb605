"""Peer identities: a certificate chain whose second key fixes the node ID and whose first key signs."""

import datetime
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from storjfs.crypto import base58check
from storjfs.crypto.errors import FormatError, VerificationError
from storjfs.crypto.signing import sign_ecdsa, verify_ecdsa

NODE_ID_SIZE = 32
MAX_CHAIN_LENGTH = 8
MAX_CERTIFICATE_SIZE = 16 * 1024
# Peers are told apart by ID. TLS stacks that insist on a host name, as gRPC's does, are given this one.
TLS_HOST_NAME = "storjfs"

_DER, _PEM = serialization.Encoding.DER, serialization.Encoding.PEM
_ID_VERSION = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.2.1"), b"\0")


def node_id_to_text(node_id: bytes) -> str:
    return base58check.encode(node_id)


def node_id_from_text(text: str) -> bytes:
    try:
        node_id = base58check.decode(text)
    except FormatError as error:
        raise FormatError(f"not a node ID: {error}") from None
    if len(node_id) != NODE_ID_SIZE:
        raise FormatError("not a node ID: it has the wrong length")
    return node_id


@dataclass(frozen=True, slots=True)
class PeerIdentity:
    node_id: bytes
    leaf_key: ec.EllipticCurvePublicKey
    chain: tuple[bytes, ...]  # DER, leaf first

    @classmethod
    def from_chain(cls, chain: Sequence[bytes]) -> Self:
        """Check that each certificate is signed by the next, and the last by itself. Dates do not count."""
        if not 2 <= len(chain) <= MAX_CHAIN_LENGTH or max(map(len, chain)) > MAX_CERTIFICATE_SIZE:
            raise VerificationError("the certificate chain is too short or too large for a Storj identity")
        try:
            certificates = [x509.load_der_x509_certificate(der) for der in chain]
            public_keys = [certificate.public_key() for certificate in certificates]
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise VerificationError("a certificate is malformed") from None
        keys = [key for key in public_keys if isinstance(key, ec.EllipticCurvePublicKey)]
        if len(keys) != len(chain):
            raise VerificationError("a certificate's key is not an ECDSA key")
        for certificate, signer in zip(certificates, [*keys[1:], keys[-1]], strict=True):
            if not verify_ecdsa(signer, certificate.tbs_certificate_bytes, certificate.signature):
                raise VerificationError("a certificate is not signed by the next in its chain")
        authority = keys[1].public_bytes(_DER, serialization.PublicFormat.SubjectPublicKeyInfo)
        digest = hashlib.sha256(hashlib.sha256(authority).digest()).digest()
        return cls(digest[:-1] + b"\0", keys[0], tuple(chain))

    def verify(self, data: bytes, signature: bytes) -> bool:
        return verify_ecdsa(self.leaf_key, data, signature)

    def chain_pem(self) -> list[bytes]:
        return [x509.load_der_x509_certificate(der).public_bytes(_PEM) for der in self.chain]


@dataclass(frozen=True, slots=True)
class Identity:
    public: PeerIdentity
    leaf_key: ec.EllipticCurvePrivateKey = field(repr=False)

    @classmethod
    def generate(cls) -> Self:
        """The authority's key is dropped: nothing needs it once the leaf is signed."""
        authority_key, leaf_key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
        authority_name = _name("authority")
        authority = (
            _certificate(authority_name, authority_name, authority_key)
            .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
            .add_extension(_ID_VERSION, critical=False)
        )
        usages = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        leaf = (
            _certificate(_name(TLS_HOST_NAME), authority_name, leaf_key)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(TLS_HOST_NAME)]), critical=False)
        )
        chain = [each.sign(authority_key, hashes.SHA256()).public_bytes(_DER) for each in (leaf, authority)]
        return cls(PeerIdentity.from_chain(chain), leaf_key)

    @classmethod
    def from_pem(cls, pem: bytes) -> Self:
        try:
            key = serialization.load_pem_private_key(pem, password=None)
            chain = [each.public_bytes(_DER) for each in x509.load_pem_x509_certificates(pem)]
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise FormatError("an identity needs a private key and its certificates in PEM form") from None
        public = PeerIdentity.from_chain(chain)
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != public.leaf_key:
            raise FormatError("the identity's key does not belong to its first certificate")
        return cls(public, key)

    def to_pem(self) -> bytes:
        """The private key and then the chain."""
        return self.key_pem() + b"".join(self.public.chain_pem())

    def key_pem(self) -> bytes:
        return self.leaf_key.private_bytes(
            _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )

    @property
    def node_id(self) -> bytes:
        return self.public.node_id

    def sign(self, data: bytes) -> bytes:
        return sign_ecdsa(self.leaf_key, data)


def _name(common_name: str) -> x509.Name:
    parts = {NameOID.ORGANIZATION_NAME: "Storj", NameOID.COMMON_NAME: common_name}
    return x509.Name([x509.NameAttribute(oid, value) for oid, value in parts.items()])


def _certificate(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey
) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer_name=issuer,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.datetime(2000, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    )
