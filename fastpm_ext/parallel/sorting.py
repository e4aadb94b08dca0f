"""Putting the rows of all ranks in one order, without any rank holding them all."""

from collections.abc import Mapping, Sequence

import numpy as np

from .mpi import Comm, offset_and_total
from .shipment import Shipment

_SAMPLES = 32  # of each rank's rows


def places_in_order(comm: Comm, keys: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's number among all, by the first key and then by the next. A sample sort. Collective."""
    if comm.size == 1:
        return _places(keys)
    records = np.rec.fromarrays(keys).view(np.ndarray)
    samples = np.sort(np.concatenate(comm.allgather(records[:: len(records) // _SAMPLES + 1])))
    borders = samples[len(samples) * np.arange(1, comm.size) // comm.size] if len(samples) else samples
    sorting = Shipment(comm, np.searchsorted(borders, records))
    places = _places([sorting.send(key) for key in keys])
    return sorting.answer(places + offset_and_total(comm, len(places))[0])


def arranged(
    comm: Comm, columns: Mapping[str, np.ndarray], places: np.ndarray, ranks: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The rows in the order of their `places`, on those `ranks`, or else in equal shares. Collective."""
    total = max(comm.allreduce(len(places)), 1)
    sharing = Shipment(comm, places * comm.size // total if ranks is None else ranks)
    order = np.argsort(sharing.send(places))
    return {name: sharing.send(values)[order] for name, values in columns.items()}


def _places(keys: Sequence[np.ndarray]) -> np.ndarray:
    return np.argsort(np.lexsort(keys[::-1]))
