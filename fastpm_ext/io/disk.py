"""Refusing outputs that cannot fit on the disk."""

import shutil
from collections.abc import Iterable
from pathlib import Path


def bytes_in(paths: Iterable[Path]) -> int:
    """That removing these files and folders would free. A link frees nothing."""
    own = (path for path in paths if not path.is_symlink())
    return sum(file.lstat().st_size for path in own for file in (path, *path.rglob("*")) if file.is_file())


def require_disk(folder: Path, needed: float, replaced: float, task: str, remedy: str) -> None:
    """`replaced` bytes are there now, and will make way."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if needed > (free := shutil.disk_usage(existing).free + replaced):
        raise OSError(f"{task} needs {needed / 1e9:.3g} GB in {folder}, but {free / 1e9:.3g} GB are free. {remedy}")
