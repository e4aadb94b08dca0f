"""Friends-of-friends halos: in a box, on a light cone, and as catalogs."""

from .finder import find_halos, halo_table

__all__ = ["find_halos", "halo_table"]
