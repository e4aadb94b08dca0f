"""A simulation as an nbodykit catalog."""

from .dropin.catalog_source import FastPMCatalogSource

__all__ = ["FastPMCatalogSource"]
