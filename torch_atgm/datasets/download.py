"""Fetching one folder of a zip archive, whole or not at all."""

import shutil
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Sequence
from http.client import HTTPException
from pathlib import Path, PurePosixPath

from tqdm import tqdm

_TIMEOUT_SECONDS = 30
_MOST_UNPACKED_BYTES = 4 << 30


def download_folder(mirrors: Sequence[str], destination: Path) -> Path:
    """Make `destination` the archive's folder of the same name."""
    if destination.is_dir() and any(destination.iterdir()):
        return destination
    destination.parent.mkdir(parents=True, exist_ok=True)
    failures = []
    for url in mirrors:
        with tempfile.TemporaryDirectory(dir=destination.parent, prefix=".download-") as scratch:
            try:
                archive = _fetch(url, Path(scratch) / "archive.zip")
                _unpack(archive, Path(scratch) / "unpacked", destination.name).replace(destination)
                return destination
            except (OSError, HTTPException, zipfile.BadZipFile, zlib.error) as error:
                failures.append(f"{url}: {error}")
    raise OSError(f"Could not download {destination.name}. Unpack it at {destination} by hand. " + "; ".join(failures))


def _fetch(url: str, path: Path) -> Path:
    with (
        urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response,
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
