"""The name of `fastpm.nbkit`."""

from .dropin.catalog_source import FastPMCatalogSource

__all__ = ["FastPMCatalogSource"]
