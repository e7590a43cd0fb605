"""TLS between Storj identities, where a node ID takes the place of host names and authorities.

OpenSSL works on the socket itself, so one call sends a buffer of any size with no copy in Python. Receiving
costs one call for each record, as OpenSSL returns no more than that.
"""

import contextlib
import functools
import socket
import struct
from collections.abc import Sequence

from cryptography import x509
from OpenSSL import SSL, crypto

from storjfs.crypto.errors import VerificationError
from storjfs.crypto.identity import Identity, PeerIdentity
from storjfs.wire import sockets
from storjfs.wire.errors import TransportError, WrongPeer
from storjfs.wire.flow import NO_FLOW, Flow, demand_signs_of_life, read_flow
from storjfs.wire.frames import Buffer
from storjfs.wire.records import RECORD_SIZE, read_records

_MODE_ENABLE_PARTIAL_WRITE = 0x1  # with it, OpenSSL returns to Python after every record
_OP_NO_RENEGOTIATION = 0x40000000


class NotTls(TransportError):
    """The peer answered, but the handshake failed."""


def client_context(identity: Identity | None, protocols: Sequence[bytes] = ()) -> SSL.Context:
    context = _context(identity)
    if protocols:
        context.set_alpn_protos(list(protocols))
    return context


def server_context(identity: Identity) -> SSL.Context:
    context = _context(identity)
    # OpenSSL only collects the client's chain. `handshake` checks it.
    context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, lambda *_: True)
    context.set_options(SSL.OP_CIPHER_SERVER_PREFERENCE)
    return context


def _context(identity: Identity | None) -> SSL.Context:
    context = SSL.Context(SSL.TLS_METHOD)
    context.set_min_proto_version(SSL.TLS1_2_VERSION)
    context.set_tls13_ciphersuites(
        b"TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384"
    )
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_options(SSL.OP_NO_TICKET | _OP_NO_RENEGOTIATION)
    context.clear_mode(_MODE_ENABLE_PARTIAL_WRITE)
    if identity is not None:
        leaf, *signers = map(x509.load_der_x509_certificate, identity.public.chain)
        context.use_certificate(leaf)
        for certificate in signers:
            context.add_extra_chain_cert(certificate)
        context.use_privatekey(identity.leaf_key)
    return context


class TlsTransport:
    def __init__(self, sock: socket.socket, connection: SSL.Connection, peer: PeerIdentity) -> None:
        self._socket = sock
        self._connection = connection
        self.peer = peer

    async def send(self, parts: Sequence[Buffer]) -> None:
        if sum(map(len, parts)) <= 2 * RECORD_SIZE:
            await self._write(b"".join(parts))
            return
        # OpenSSL writes record by record. Corked, they leave in full-sized TCP segments.
        self._cork(True)
        for part in parts:
            if len(part):
                await self._write(part)
        self._cork(False)

    def _cork(self, corked: bool) -> None:
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)
        except OSError as error:
            raise sockets.connection_lost(error) from None

    async def _write(self, data: Buffer) -> None:
        while True:
            self._check_open()
            try:
                self._connection.send(data)  # a repeated call goes on where the last one stopped
                return
            except SSL.WantWriteError:
                await sockets.wait_writable(self._socket)
            except SSL.Error as error:
                raise _failure(error) from None

    def receive_nowait(self) -> bytes:
        self._check_open()
        first = read_records(self._connection)
        records: list[Buffer] = [first]
        try:
            for _ in range((sockets.RECEIVE_SIZE - len(first)) // RECORD_SIZE):
                records.append(self._connection.recv(RECORD_SIZE))
        except (SSL.WantReadError, SSL.WantWriteError):
            pass
        except SSL.Error as error:
            if not any(records):
                raise _failure(error) from None
            self.close()  # the next call reports it
        return b"".join(records)

    async def wait_readable(self) -> None:
        await sockets.wait_readable(self._socket)

    def is_quiet(self) -> bool:
        return sockets.is_quiet(self._socket)

    def flow(self, since: Flow = NO_FLOW) -> Flow:
        return read_flow(self._socket, since)

    def demand_signs_of_life(self, seconds: float) -> None:
        demand_signs_of_life(self._socket, seconds)

    def discard_unsent(self) -> None:
        """Make `close` reset the connection, where the kernel would go on sending what it holds."""
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", True, 0))

    def close(self) -> None:
        sockets.close(self._socket)

    def _check_open(self) -> None:
        # OpenSSL keeps the descriptor's number, which by now may belong to another file.
        if self._socket.fileno() < 0:
            raise TransportError("the connection is closed")


async def handshake(sock: socket.socket, context: SSL.Context, expected_id: bytes | None) -> TlsTransport:
    """Act as the client of the peer with `expected_id`, or with None as the server of any valid identity."""
    connection = SSL.Connection(context, sock)
    if expected_id is None:
        connection.set_accept_state()
    else:
        connection.set_connect_state()
    while True:
        try:
            connection.do_handshake()
            break
        except SSL.WantReadError:
            await sockets.wait_readable(sock)
        except SSL.WantWriteError:
            await sockets.wait_writable(sock)
        except SSL.Error as error:
            raise NotTls(f"the TLS handshake failed: {_failure(error)}") from None
    chain = connection.get_peer_cert_chain() or []
    if expected_id is None and (leaf := connection.get_peer_certificate()) is not None:
        chain.insert(0, leaf)  # a server's view of the chain leaves it out
    try:
        peer = _verified(tuple(crypto.dump_certificate(crypto.FILETYPE_ASN1, each) for each in chain))
    except VerificationError as error:
        raise WrongPeer(f"the peer has no valid Storj identity: {error}") from None
    if expected_id is not None and peer.node_id != expected_id:
        raise WrongPeer("the peer's ID is not the one in its address")
    return TlsTransport(sock, connection, peer)


_verified = functools.lru_cache(maxsize=256)(PeerIdentity.from_chain)


def _failure(error: SSL.Error) -> TransportError:
    if isinstance(error, SSL.ZeroReturnError | SSL.SysCallError):
        return TransportError("the peer closed the connection")
    return TransportError(f"TLS error {error}")
