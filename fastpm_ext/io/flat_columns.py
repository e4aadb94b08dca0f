"""bigfile 0.1.52 under NumPy 2 gives scalar columns the shape (n, 1), whatever the file.

nbodykit reads through `bigfile.Dataset`, so a mass cut fails there, and a product of two columns is silently a matrix.
No layout of a file avoids that. `repair` gives the class the shapes that it has under NumPy 1.
"""

import bigfile
import numpy as np


def _flat(record: np.dtype) -> np.dtype:
    fields = ((name, record[name]) for name in record.names or ())
    return np.dtype([(name, field.base if field.shape == (1,) else field) for name, field in fields])


class FlatDataset(bigfile.Dataset):
    """The bytes of a record are the same either way, so views turn one form into the other."""

    @property
    def dtype(self) -> np.dtype:
        """That of a record."""
        return _flat(super().dtype)

    def read(self, start: int, length: int, out: np.ndarray | None = None) -> np.ndarray:
        """These records."""
        return super().read(start, length, np.empty(length, self.dtype) if out is None else out)

    def write(self, start: int, records: np.ndarray) -> None:
        """Replace records."""
        super().write(start, self._as_stored(records))

    def append(self, records: np.ndarray, Nfile: int = 1) -> None:
        """Add records."""
        super().append(self._as_stored(records), Nfile)

    def __setitem__(self, rows: object, records: np.ndarray) -> None:
        super().__setitem__(rows, records.view(self.dtype) if _flat(records.dtype) == self.dtype else records)

    def _as_stored(self, records: np.ndarray) -> np.ndarray:
        return records.view(super().dtype) if _flat(records.dtype) == self.dtype else records


def repair() -> None:
    """For this process. It changes nothing where the shapes are right already."""
    bigfile.Dataset = FlatDataset
