"""Why a gs:// mount does not start, in one line."""

import os
import stat
import subprocess
import sys

import pytest

from storjfs.daemon.remotes.gcs import wrapping_key
from storjfs.messages.failure import Failure
from tests.gcs.strict_server import refuse

MAIN = "from storjfs.cli.main import main; main()"


@pytest.fixture
def refusal(new_mount):
    def refusal(*, prelude="", env=(), **options):
        mount = new_mount(start=False, **options)
        inherited = {k: v for k, v in mount.env.items() if not k.startswith(("GOOGLE_", "CLOUDSDK_"))}
        done = subprocess.run(
            [sys.executable, "-c", prelude + MAIN, *mount.mount_arguments(), "--foreground"],
            env={**inherited, "NO_GCE_CHECK": "true", **dict(env)},  # so no metadata server is asked
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert (done.returncode, done.stderr.count("\n"), os.path.ismount(mount.path)) == (1, 1, False), (
            done.stderr
        )
        return done.stderr

    return refusal


def test_a_missing_extra(refusal):
    assert "pip install 'storjfs[gcs]'" in refusal(prelude="import sys; sys.modules['httpx'] = None; ")


def test_missing_credentials(refusal):
    said = refusal(env={"STORAGE_EMULATOR_HOST": ""})
    assert "no usable Google credentials were found; run `gcloud auth application-default login`" in said


def test_a_wrong_credentials_file_is_not_quoted(refusal, tmp_path):
    (tmp_path / "key.json").write_text('{"type": "hunter2"}')
    said = refusal(
        env={"STORAGE_EMULATOR_HOST": "", "GOOGLE_APPLICATION_CREDENTIALS": str(tmp_path / "key.json")}
    )
    assert "key.json is not a Google credentials file" in said
    assert "hunter2" not in said


def test_403(refusal, strict):
    strict.always["list"] = refuse(403, "a@b.invalid does not have storage.objects.list access. More words.")
    assert (
        "does not have storage.objects.list access); give the account roles/storage.objectUser" in refusal()
    )


def test_a_missing_bucket(refusal, place, strict):
    assert "--gcs-parts-bucket: the bucket gs://absent does not exist" in refusal(
        gcs_parts_bucket="gs://absent"
    )
    del strict.buckets[place.bucket]
    assert f"gcloud storage buckets create {place.location}" in refusal(create=True)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"local": True}, "do not go with gs://"),
        ({"gcs_billing_project": "a\r\nb"}, "must be a project's ID or number"),
        ({"at": "1h ago"}, "--at needs old versions"),
        ({"env": {"STORAGE_EMULATOR_HOST": "ftp://"}}, "STORAGE_EMULATOR_HOST must look like"),
    ],
)
def test_bad_options(refusal, options, expected):
    assert expected in refusal(**options)


def test_the_wrapping_key_is_private_and_lasts(tmp_path):
    path = tmp_path / "config" / "gcs.key"
    assert wrapping_key(path) == wrapping_key(path) != wrapping_key(tmp_path / "other")
    assert (stat.S_IMODE(path.stat().st_mode), os.listdir(path.parent)) == (0o600, ["gcs.key"])
    for text, expected in (
        ("storjfs-gcs-key 2\nnew", "upgrade storjfs"),
        ("storjfs-gcs-key 1\nab", "damaged"),
    ):
        path.write_text(text)
        with pytest.raises(Failure, match=expected):
            wrapping_key(path)
    path.chmod(0o644)
    with pytest.raises(Failure, match="chmod 600"):
        wrapping_key(path)
