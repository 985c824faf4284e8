"""Against moto, an independent S3 server, on loopback."""

import itertools
import json
import logging
import os
import socket
import threading
import zlib

import pytest

pytest.importorskip("moto", reason="the S3 tests need the dev extra")

import boto3
import s3fs
import xarray as xr
from moto.server import create_backend_app
from werkzeug import Response
from werkzeug.serving import make_server

import gpuens
from benchmarks.processes import stored_files
from gpuens.archive import lock
from gpuens.archive.store import S3Store
from tests.basins import AMERICAN_FORK_JOB, assert_same_bits

URL = "s3://hindcasts/2026/out.zarr"
pytestmark = pytest.mark.slow


class FlakyS3:
    """Every so many requests fail: before they take effect, or with the reply lost after."""

    def __init__(self):
        self.moto = create_backend_app("s3")
        self.period, self.requests, self.faults = 0, itertools.count(1), 0
        self.one_at_a_time = threading.Lock()  # moto's objects are not safe between threads

    def __call__(self, request, respond):
        with self.one_at_a_time:
            if not self.period or next(self.requests) % self.period:
                return list(self.moto(request, respond))
            self.faults += 1
            if self.faults % 3 == 0:
                list(self.moto(request, lambda *_: None))
            else:
                request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            if self.faults % 2:
                request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            return Response("<Error><Code>SlowDown</Code></Error>", 503)(request, respond)


@pytest.fixture
def store(monkeypatch, tmp_path):
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    server = make_server("127.0.0.1", 0, store := FlakyS3(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    # Any of the user's own settings could send botocore elsewhere for credentials.
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("BOTO_CONFIG", str(tmp_path / "absent"))
    for name, value in {
        "ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
        "ENDPOINT_URL_S3": f"http://127.0.0.1:{server.port}",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "SHARED_CREDENTIALS_FILE": str(tmp_path / "absent"),
        "CONFIG_FILE": str(tmp_path / "absent"),
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3fs.S3FileSystem.clear_instance_cache()
    store.bucket = boto3.Session().resource("s3").create_bucket(Bucket="hindcasts")
    yield store
    store.period = 0
    store.bucket.objects.delete()
    server.shutdown()


def objects(store):
    found = {o.key.removeprefix("2026/out.zarr/"): o for o in store.bucket.objects.all()}
    return {
        key: zlib.crc32(item.get()["Body"].read())
        for key, item in found.items()
        if key != "zarr.json" and not key.startswith("receipts/")
    }


def test_a_store_that_fails_now_and_then_gets_the_same_bytes_as_a_disk(store, tmp_path, run):
    on_disk = gpuens.hindcast(AMERICAN_FORK_JOB, tmp_path / "out.zarr", year_block=9)
    store.period = 17
    status, _, err = run(
        "hindcast", AMERICAN_FORK_JOB, "-o", URL, "--year-block", 9, "--workers", 1
    )
    assert status == 0, err
    scores = json.loads(run("verify", URL, "--json", "--workers", 1)[1])
    assert store.faults > 8
    store.period = 0
    assert objects(store) == stored_files(tmp_path / "out.zarr")
    assert scores == json.loads(run("verify", "out.zarr", "--json")[1])
    assert_same_bits(xr.open_zarr(URL).volume, on_disk.volume)


def test_damage_is_found_and_repaired_and_overwrite_stays_within_the_archive(store, run):
    store.bucket.put_object(Key="2026/out.zarr.bak/volume/c.0", Body=b"a neighbour")
    command = "hindcast", AMERICAN_FORK_JOB, "-o", URL, "--year-block", 9
    assert run(*command)[0] == 0
    whole = objects(store)
    store.bucket.Object("2026/out.zarr/volume/c.0.0.1.0").delete()
    assert "volume/c.0.0.1.0 is missing" in run("verify", URL)[2]
    assert run("status", URL, "--check")[0] == 1
    assert "2 of 3 tasks already done" in run(*command)[2]
    assert objects(store) == whole
    first = store.bucket.Object("2026/out.zarr/volume/c.0.0.0.0").get()["Body"].read()
    store.bucket.put_object(Key="2026/out.zarr/volume/c.0.0.1.0", Body=first)
    assert "volume/c.0.0.1.0 is corrupted" in run("verify", URL)[2]
    store.bucket.Object("2026/out.zarr/zarr.json").delete()
    assert "zarr.json is missing or damaged" in run("verify", URL)[2]
    assert "2 of 3 tasks already done" in run(*command)[2]
    assert objects(store) == whole
    assert run("compare", URL, URL, "--observed", URL)[0] == 0

    assert run(*command[:4], "--overwrite", "--seed", 9)[0] == 0
    assert [key for key in objects(store) if "volume/c" in key] == [
        "2026/out.zarr.bak/volume/c.0",
        "volume/c.0.0.0.0",
    ]
    status, _, err = run(*command[:3], f"{URL}.bak", "--overwrite")
    assert (status, "not a gpuens archive" in err) == (2, True)


def test_a_second_run_is_refused(store, monkeypatch):
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.1)
    with lock.locked(archive := S3Store(URL)):
        assert not archive.create("receipts/runs/1.json", b"a rival")
        with pytest.raises(gpuens.InputError, match="being written by another run"):
            gpuens.hindcast(AMERICAN_FORK_JOB, URL)


def test_a_missing_bucket_or_credentials_are_named(store, run, monkeypatch):
    status, _, err = run("hindcast", AMERICAN_FORK_JOB, "-o", "s3://absent/out.zarr")
    assert status == 2
    assert "s3://absent/out.zarr: cannot be written (The specified bucket" in err
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    s3fs.S3FileSystem.clear_instance_cache()
    status, _, err = run("verify", URL)
    assert (status, "no AWS credentials" in err) == (2, True)
