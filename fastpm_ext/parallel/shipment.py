"""Sending rows of arrays to other ranks, and answers back to where they came from."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .mpi import Comm, exchange_rows, share

_ROWS_A_ROUND, _MOST_ROUNDS = 1 << 15, 16


class Shipment:
    """Row i goes to the rank `destinations[i]`, or nowhere if that is -1. Collective throughout.

    Rows arrive in the order of their ranks. They travel in rounds, so that no copy of them all is made on the way.
    """

    def __init__(self, comm: Comm, destinations: np.ndarray) -> None:
        self._comm, self._count = comm, len(destinations)
        rounds = min(comm.allreduce(self._count, MPI.MAX) // _ROWS_A_ROUND + 1, _MOST_ROUNDS)
        self._orders, self._leaving = [], np.empty((comm.size, rounds), np.int64)
        for turn in range(rounds):
            start, stop = share(self._count, rounds, turn)
            keys = (destinations[start:stop] + 1).astype(np.min_scalar_type(comm.size))
            staying, *self._leaving[:, turn] = np.bincount(keys, minlength=comm.size + 1)
            order = start + np.argsort(keys, kind="stable")[staying:]
            self._orders.append(order.astype(np.min_scalar_type(self._count)))
        self._arriving = np.empty_like(self._leaving)
        comm.Alltoall(self._leaving, self._arriving)
        self._places = self._arriving.cumsum().reshape(self._arriving.shape) - self._arriving

    def send(self, rows: np.ndarray | Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`rows` may be a function of their numbers."""
        take = rows if callable(rows) else rows.__getitem__
        like = take(self._orders[0][:0])
        arrived = np.empty((self._arriving.sum(), *like.shape[1:]), like.dtype)
        for turn, order in enumerate(self._orders):
            out, back = self._layouts(turn)
            exchange_rows(self._comm, np.ascontiguousarray(take(order)), out, arrived, back, math.prod(like.shape[1:]))
        return arrived

    def answer(self, rows: np.ndarray, otherwise: int = 0) -> np.ndarray:
        """From a row for each that arrived, a row for each that was given."""
        rows = np.ascontiguousarray(rows)
        answers = np.full((self._count, *rows.shape[1:]), otherwise, rows.dtype)
        for turn, order in enumerate(self._orders):
            (out, back), returned = self._layouts(turn), np.empty((len(order), *rows.shape[1:]), rows.dtype)
            exchange_rows(self._comm, rows, back, returned, out, math.prod(rows.shape[1:]))
            answers[order] = returned
        return answers

    def answer_with_runs(self, values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each row's answer is a run of numbers, one after another. The destinations must have been in order."""
        ends = np.append(0, lengths.cumsum())[np.append(self._places[:, 0], len(lengths))]
        leaving, arriving = np.diff(ends), np.empty(self._comm.size, np.int64)
        self._comm.Alltoall(leaving, arriving)
        returned = np.empty(arriving.sum(), values.dtype)
        exchange_rows(self._comm, values, _in_a_row(leaving), returned, _in_a_row(arriving), 1)
        return returned, self.answer(lengths)

    def _layouts(self, turn: int) -> tuple[tuple, tuple]:
        return _in_a_row(self._leaving[:, turn]), (self._arriving[:, turn].tolist(), self._places[:, turn].tolist())


def _in_a_row(counts: np.ndarray) -> tuple[list[int], list[int]]:
    return counts.tolist(), (counts.cumsum() - counts).tolist()
