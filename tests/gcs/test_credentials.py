"""Application Default Credentials, from a key file whose token service is ours, on loopback."""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from storjfs.remote.errors import PermissionDenied, Unavailable
from storjfs.remote.gcs.credentials import MAX_REPLY_SIZE, DefaultCredentials
from tests.gcs.strict_server import refuse
from tests.remote.contract import put
from tests.support.mounts import patched


class TokenService(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.server.issued += 1
        token = f"t{self.server.issued}" if self.path == "/token" else self.path[1:]
        status, reply = self.server.answer or (200, {"access_token": token, "expires_in": 3600})
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def private_key():
    return rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


@pytest.fixture
def token_service(place, private_key, tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), TokenService) as service:
        service.issued, service.answer = 0, None
        account = {
            "type": "service_account",
            "project_id": "test",
            "client_email": "test@example.invalid",
            "private_key": private_key.decode(),
            "token_uri": f"http://127.0.0.1:{service.server_port}/token",
        }
        (tmp_path / "key.json").write_text(json.dumps(account))
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "key.json"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=service.serve_forever, args=[0.01], daemon=True).start()
        yield service
        service.shutdown()


async def test_a_token_is_fetched_once_and_again_when_rejected(token_service, open_remote, strict):
    async with open_remote(tokens=await DefaultCredentials.find(30)) as remote:
        strict.token = "t1"
        info = await put(remote, b"f")
        assert (await remote.stat(b"f"), token_service.issued) == (info, 1)
        strict.token = "t2"
        assert (await remote.stat(b"f"), token_service.issued) == (info, 2)


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        ((400, {"error": "invalid_grant"}), PermissionDenied),
        ((200, {"access_token": "t" * MAX_REPLY_SIZE}), Unavailable),
    ],
    ids=["revoked", "too long"],
)
async def test_no_token(token_service, answer, error):
    token_service.answer = answer
    with pytest.raises(error, match="token"):
        await (await DefaultCredentials.find(30)).headers()


def replace_key(path, name):
    """The new account's token is its name."""
    account = json.loads(path.read_text())
    account["token_uri"] = f"{account['token_uri'].rpartition('/')[0]}/{name}"
    path.write_text(json.dumps(account))


async def test_a_denial_reads_the_file_again_and_a_bad_one_changes_nothing(
    token_service, open_remote, strict, tmp_path
):
    key = tmp_path / "key.json"
    async with open_remote(tokens=await DefaultCredentials.find(30)) as remote:
        info, sound = await put(remote, b"f"), key.read_text()
        for spoil in (lambda: None, lambda: key.write_text(sound[:50]), key.unlink):
            spoil()
            strict.next("get", refuse(403))
            with pytest.raises(PermissionDenied, match="denies access"):
                await remote.stat(b"f")
        assert (await remote.stat(b"f"), token_service.issued) == (info, 1)
        key.write_text(sound)
        replace_key(key, "wider")
        strict.next("get", refuse(403))
        assert await remote.stat(b"f") == info
        strict.token = "wider"
        assert (await remote.stat(b"f"), token_service.issued) == (info, 2)


def test_s6_a_replaced_file_is_used_without_a_remount(token_service, new_mount, place, strict, tmp_path):
    place.env = {"STORAGE_EMULATOR_HOST": ""}  # so that credentials are used, for the fake in Google's place
    strict.token = "t1"
    mount = new_mount(
        wrapper=patched(f"import storjfs.remote.gcs.options as o; o.GOOGLE = {strict.endpoint!r}")
    )
    strict.token = "second"
    (mount / "f").write_bytes(b"data")
    assert "does not accept the credentials" in mount.command("sync", mount.path).stderr
    replace_key(tmp_path / "key.json", "second")
    mount.sync()
    assert (place.store.live["f"].data, os.listdir(mount.path)) == (b"data", ["f"])
