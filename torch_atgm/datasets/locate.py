"""Finding a data set's files, and saying what is wrong with them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

Root = str | PathLike[str]


@dataclass(frozen=True)
class Layout:
    """What a data set looks like on disk, and where it comes from."""

    title: str
    folder: str
    files: str
    origin: str

    def find(self, root: Root) -> Path:
        """The data set's own folder, whether `root` is that folder or its parent."""
        root = Path(root).expanduser()
        return root / self.folder if (root / self.folder).is_dir() else root

    def missing(self, root: Root) -> FileNotFoundError:
        return FileNotFoundError(
            f"{self.title} not found under {root}. Expected {self.folder}/{self.files}. Get it from {self.origin}."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever a parser raises about its content."""
    try:
        yield
    except FileNotFoundError:
        raise
    except KeyError as error:
        raise ValueError(f"{path}: the entry {error} is missing") from error
    except Exception as error:
        raise ValueError(f"{path}: {error}") from error
