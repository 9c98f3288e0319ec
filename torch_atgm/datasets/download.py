"""Fetching one folder of a zip archive, whole or not at all."""

import hashlib
import shutil
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Callable, Sequence
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit

from tqdm import tqdm

_TIMEOUT_SECONDS = 30
_MOST_UNPACKED_BYTES = 4 << 30


def download_folder(
    mirrors: Sequence[str], destination: Path, check: Callable[[Path], object], sha256: str | None
) -> Path:
    """Make `destination` the archive's folder of the same name. `check` raises for a folder with wrong contents."""
    if destination.is_dir() and any(destination.iterdir()):
        return destination
    destination.parent.mkdir(parents=True, exist_ok=True)
    failures = []
    for url in mirrors:
        with tempfile.TemporaryDirectory(dir=destination.parent, prefix=".download-") as scratch:
            try:
                archive = _fetch(url, Path(scratch) / "archive.zip")
                if sha256 is not None:
                    check_sha256(archive, sha256)
                check(folder := _unpack(archive, Path(scratch) / "unpacked", destination.name))
                folder.replace(destination)
                return destination
            except (OSError, ValueError, HTTPException, zipfile.BadZipFile, zlib.error) as error:
                failures.append(f"{url}: {error}")
    raise OSError(f"Could not download {destination.name}. Unpack it at {destination} by hand. " + "; ".join(failures))


def check_sha256(path: str | Path, expected: str) -> None:
    with Path(path).open("rb") as file:
        if (found := hashlib.file_digest(file, "sha256").hexdigest()) != expected.lower():
            raise ValueError(f"{path} has the SHA-256 {found}, and not {expected}; remove it and try again")


class _SecureOnly(urllib.request.BaseHandler):
    """It sees every request, also after a redirect. Only this machine may answer without TLS."""

    def default_open(self, request: urllib.request.Request) -> None:
        address = urlsplit(request.full_url)
        if address.scheme not in ("https", "file") and address.hostname not in ("localhost", "127.0.0.1", "::1"):
            raise OSError(f"{request.full_url} is not an https address")


def _fetch(url: str, path: Path) -> Path:
    with (
        urllib.request.build_opener(_SecureOnly).open(url, timeout=_TIMEOUT_SECONDS) as response,
        path.open("wb") as file,
        tqdm.wrapattr(file, "write", total=response.length, desc="download", disable=None) as counted,
    ):
        shutil.copyfileobj(response, counted)
    return path


def _unpack(archive: Path, scratch: Path, folder: str) -> Path:
    with zipfile.ZipFile(archive) as content:
        for name in content.namelist():
            path = PurePosixPath(name.replace("\\", "/"))
            if path.is_absolute() or ".." in path.parts:
                raise zipfile.BadZipFile(f"the entry {name!r} points outside the archive")
        if sum(entry.file_size for entry in content.infolist()) > _MOST_UNPACKED_BYTES:
            raise zipfile.BadZipFile(f"it would unpack to more than {_MOST_UNPACKED_BYTES >> 30} GB")
        content.extractall(scratch)
    found = sorted((path for path in scratch.rglob(folder) if path.is_dir()), key=lambda path: len(path.parts))
    if not found:
        raise zipfile.BadZipFile(f"it holds no folder {folder}")
    return found[0]
