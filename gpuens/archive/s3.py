"""An archive on S3. Each process finds credentials and the endpoint as the AWS tools do."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store as ZarrStore
from zarr.storage import FsspecStore

from gpuens.archive.place import Content, Store, map_concurrently
from gpuens.errors import InputError, require_extra

OPTIONS = {
    "use_listings_cache": False,  # other processes write here
    "config_kwargs": {"retries": {"mode": "standard", "max_attempts": 8}},
}


class S3Store(Store):
    def __init__(self, url: str) -> None:
        require_extra("s3", "An archive on S3", "s3fs")
        self.name = url.rstrip("/")
        self.bucket, _, self.prefix = self.name.partition("://")[2].partition("/")
        if not (self.bucket and self.prefix):
            raise InputError(f"{url}: name a bucket and a folder in it, as s3://bucket/out.zarr.")

    @contextmanager
    def _requests(self) -> Iterator[Any]:
        from botocore.exceptions import BotoCoreError, NoCredentialsError

        try:
            yield fsspec.filesystem("s3", **OPTIONS)
        except NoCredentialsError:
            raise InputError(
                f"{self}: there are no AWS credentials. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY."
            ) from None
        except BotoCoreError as error:
            raise OSError(str(error)) from error

    def read(self, key: str) -> bytes | None:
        with self._requests() as s3, suppress(FileNotFoundError):
            return bytes(s3.cat_file(f"{self}/{key}"))
        return None

    def write(self, key: str, content: Content) -> None:
        with self._requests() as s3:
            s3.pipe_file(f"{self}/{key}", bytes(content))

    def create(self, key: str, content: bytes) -> bool:
        with self._requests() as s3:
            try:
                s3.pipe_file(f"{self}/{key}", content, mode="create")
            except FileExistsError:
                return self.read(key) == content  # a retry finds what its lost reply had written
        return True

    def children(self, folder: str = "") -> list[str]:
        path = f"{self.bucket}/{self.prefix}/{folder}".rstrip("/")
        with self._requests() as s3, suppress(FileNotFoundError):
            names = (name.rstrip("/") for name in s3.ls(path, detail=False))
            return [name.rpartition("/")[2] for name in names if name != path]
        return []

    def remove(self, key: str) -> None:
        with self._requests() as s3:
            # One by one, since s3fs reads the names of a bulk removal as patterns.
            map_concurrently(s3.rm_file, s3.find(f"{self}/{key}"))

    def zarr_store(self) -> ZarrStore:
        # Through the one session that s3fs closes at exit, which it does not do for Zarr's own.
        with self._requests() as s3:
            threaded = AsyncFileSystemWrapper(s3, asynchronous=True)
        return FsspecStore(threaded, read_only=True, path=f"{self.bucket}/{self.prefix}")
