"""`integrate`: any stepper on plain arrays."""

from .loop.arrays import integrate

__all__ = ["integrate"]
