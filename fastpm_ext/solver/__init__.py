"""The solver: its meshes, its starts, its presets and its runs."""

from .solver import Solver

__all__ = ["Solver"]
