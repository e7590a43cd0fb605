"""`strict_store` over HTTP on loopback, with faults to order."""

import gzip
import json
import re
import secrets
import threading
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote

from tests.gcs.strict_folders import HierarchicalBucket
from tests.gcs.strict_store import Bucket, Refusal, require

_BUCKET = "/storage/v1/b/([^/]+)"
_OBJECT = _BUCKET + "/o/([^/]+)"
_FOLDER = _BUCKET + "/folders/([^/]+)"
_ROUTES = [
    ("get", "GET", _OBJECT),
    ("insert", "POST", f"/upload{_BUCKET}/o"),
    ("read", "GET", f"/download{_OBJECT}"),
    ("list", "GET", f"{_BUCKET}/o"),
    ("delete", "DELETE", _OBJECT),
    ("patch", "PATCH", _OBJECT),
    ("compose", "POST", f"{_OBJECT}/compose"),
    ("rewrite", "POST", f"{_OBJECT}/rewriteTo/b/([^/]+)/o/([^/]+)"),
    ("move", "POST", f"{_OBJECT}/moveTo/o/([^/]+)"),
    ("batch", "POST", "/batch/storage/v1"),
    ("get_bucket", "GET", _BUCKET),
    ("layout", "GET", f"{_BUCKET}/storageLayout"),
    ("get_folder", "GET", _FOLDER),
    ("delete_folder", "DELETE", _FOLDER),
    ("rename_folder", "POST", f"{_FOLDER}/renameTo/folders/([^/]+)"),
    ("make_folder", "POST", f"{_BUCKET}/folders"),
    ("list_folders", "GET", f"{_BUCKET}/folders"),
    ("get_operation", "GET", f"{_BUCKET}/operations/([^/]+)"),
]
_NO_PAYER = "Bucket is a requester pays bucket but no user project provided."


@dataclass
class Answer:
    status: int = 200
    body: bytes = b""
    headers: dict = field(default_factory=dict)

    @classmethod
    def of(cls, document, status=200):
        return cls(status, json.dumps(document).encode(), {"Content-Type": "application/json"})


class HangUp(Exception):
    pass


# A fault is called with the function that would have answered.


def refuse(status, message="refused", reason="invalid"):
    return lambda _: Answer.of(Refusal(status, message, reason).body, status)


def behave(answer):
    return answer()


def hang_up(_):
    raise HangUp


def lose_reply(answer):
    answer()
    raise HangUp


def flip_a_bit(answer):
    sound = answer()
    return Answer(sound.status, bytes([sound.body[0] ^ 1]) + sound.body[1:], sound.headers)


class StrictServer:
    def __init__(self):
        self.buckets = {}
        self.calls = Counter()
        self.token = None  # if set, the only one that is accepted
        self.always = {}  # call: fault
        self._faults = defaultdict(deque)
        self._lock = threading.RLock()
        self._http = _Server(("127.0.0.1", 0), _Handler)
        self._http.fake = self
        self.endpoint = f"http://127.0.0.1:{self._http.server_port}"

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._http.shutdown()
        self._http.server_close()

    def make_bucket(self, versioned=False, *, hierarchical=False):
        kind = HierarchicalBucket if hierarchical else Bucket
        self.buckets[name := f"test_{secrets.token_hex(8)}"] = kind(versioned)
        return name

    def names(self, bucket):
        """Of every generation, temporary objects included."""
        with self._lock:
            return self.buckets[bucket].names()

    def resource(self, bucket, name):
        return self.buckets[bucket].find(name).resource()

    def next(self, call, *faults):
        """What the next calls of this kind meet, one each."""
        self._faults[call].extend(faults)

    def serve(self, method, target, headers, body, *, batched=False):
        path, _, query = target.partition("?")
        for call, verb, pattern in _ROUTES:
            if verb == method and (match := re.fullmatch(pattern, path)):
                arguments = call, [*map(unquote, match.groups())], dict(parse_qsl(query)), headers, body
                break
        else:
            return refuse(501)(None)
        if self.token and not batched and headers.get("Authorization") != f"Bearer {self.token}":
            return refuse(401, "Invalid Credentials")(None)

        def answer():
            try:
                with self._lock:
                    result = self._perform(*arguments)
                    return result if isinstance(result, Answer) else Answer.of(result)
            except Refusal as refusal:
                return Answer.of(refusal.body, refusal.status)

        with self._lock:
            self.calls[call] += 1
            fault = self._faults[call].popleft() if self._faults[call] else self.always.get(call, behave)
        return fault(answer)

    def _bucket(self, name):
        require(name in self.buckets, 404, "The specified bucket does not exist.")
        return self.buckets[name]

    def _perform(self, call, path, query, headers, body):
        if call == "batch":
            return self._batch(headers, body)
        bucket, names = self._bucket(path[0]), path[1:]
        payer = headers.get("x-goog-user-project") if "folder" in call else query.get("userProject")
        require(bucket.payer in (None, payer), 400, _NO_PAYER)
        touched = [*names[::2], query["prefix"]] if "prefix" in query else names[::2]
        require(all(name.startswith(bucket.allowed_prefix) for name in touched), 403)
        match call:
            case "layout":
                return {"hierarchicalNamespace": {"enabled": isinstance(bucket, HierarchicalBucket)}}
            case "get_bucket":
                return {"versioning": {"enabled": bucket.versioned}}
            case "list":
                return bucket.list(query)
            case "get":
                return bucket.find(*names, query.get("generation")).resource()
            case "read":
                return _read(bucket, bucket.find(*names, query.get("generation")), headers)
            case "insert":
                (_, resource), (_, data) = _parts(headers, body)
                require(json.loads(resource)["name"].startswith(bucket.allowed_prefix), 403)
                return bucket.insert(query, json.loads(resource), data)
            case "delete":
                bucket.delete(*names, query)
                return Answer(204)
            case "move":
                return bucket.move(*names, query)
            case "rewrite":
                return bucket.rewrite(names[0], self._bucket(names[1]), names[2], query, json.loads(body))
        return getattr(bucket, call)(*names, query, json.loads(body or "{}"))

    def _batch(self, headers, body):
        requests = _parts(headers, body)
        require(len(requests) <= 100, 400, "too many calls in a batch")
        replies = []
        for envelope, request in requests:
            method, target, _ = request.decode().split(" ", 2)
            answer = self.serve(method, target, {}, b"", batched=True)
            name = re.search(rb"Content-ID: <(.*)>", envelope)[1]
            replies.append(
                b"--batch_x\r\nContent-Type: application/http\r\nContent-ID: <response-%b>\r\n\r\n"
                b"HTTP/1.1 %d Status\r\nContent-Length: %d\r\n\r\n%b\r\n"
                % (name, answer.status, len(answer.body), answer.body)
            )
        kind = {"Content-Type": "multipart/mixed; boundary=batch_x"}
        return Answer(200, b"".join(replies) + b"--batch_x--\r\n", kind)


def _parts(headers, body):
    boundary = headers["Content-Type"].partition("boundary=")[2].encode()
    return [part.split(b"\r\n\r\n", 1) for part in (b"\r\n" + body).split(b"\r\n--" + boundary)[1:-1]]


def _read(bucket, found, headers):
    encoding = found.headers.get("contentEncoding")
    if encoding == "gzip" and headers.get("Accept-Encoding") != "gzip":
        return Answer(200, gzip.decompress(found.data))
    first, last = map(int, re.fullmatch(r"bytes=(\d+)-(\d+)", headers["Range"]).groups())
    require(first < len(found.data), 416)
    data = found.data[first : last + 1]
    if len(found.data) > 4096:  # as Storj's counter, which leaves out inline objects such as symlinks
        bucket.counts["bytes_out"] += len(data)
    described = {"Content-Range": f"bytes {first}-{first + len(data) - 1}/{len(found.data)}"}
    return Answer(206, data, described | ({"Content-Encoding": encoding} if encoding else {}))


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        try:
            super().handle()
        except (HangUp, ConnectionError):
            self.close_connection = True

    def _serve(self):
        length = int(self.headers.get("Content-Length", 0))
        if len(body := self.rfile.read(length)) < length:
            raise HangUp
        answer = self.server.fake.serve(self.command, self.path, self.headers, body)
        fields = {"Content-Length": len(answer.body), **answer.headers}
        head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        self.wfile.write(f"HTTP/1.1 {answer.status} Status\r\n{head}\r\n".encode() + answer.body)
        self.close_connection = int(fields["Content-Length"]) != len(answer.body)

    do_GET = do_POST = do_PATCH = do_PUT = do_DELETE = _serve
