"""The halos that may hold galaxies, in blocks that do not depend on the ranks, under halotools' names."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..io.record import CRITICAL_DENSITY, from_attributes
from ..parallel.mpi import offset_and_total, together
from ..parallel.sorting import arranged, places_in_order
from ..time.background import Background
from .census import Columns
from .definitions import overdensity
from .occupation import CONCENTRATION, like_background
from .spheres import nfw_mass

_BLOCK = 500_000  # halos, which halotools takes at once
_EPOCH = 0.02  # in ln(1 + z): a light cone's halos within that share one model
_CONCENTRATIONS = np.geomspace(0.01, 1000, 500)


class Block(NamedTuple):
    """`number` is its place among all."""

    number: int
    z: float
    halos: Columns


@dataclass(frozen=True)
class Hosts:
    """This rank's `blocks`, of `count` in all. `cosmology` is nbodykit's, if one is known."""

    blocks: list[Block]
    count: int
    are_on_cone: bool
    background: Background
    cosmology: Any

    @classmethod
    def of(cls, catalog: Any, definitions: tuple[str, ...], cosmology: Any) -> "Hosts":
        """Collective."""
        comm, on_cone = catalog.comm, "Redshift" not in catalog.attrs
        with together(comm):
            background = background_of(catalog, cosmology)
            halos = _hosts_in(catalog, definitions, background, on_cone)
        if on_cone:
            epochs = np.floor(-np.log(halos["a"]) / _EPOCH).clip(0).astype(int)
            places = halos["halo_id"] = places_in_order(comm, (epochs, halos["HaloID"]))
        else:
            epochs = np.zeros(len(halos["a"]), int)
            places = offset_and_total(comm, len(epochs))[0] + np.arange(len(epochs))
            halos["halo_id"] += offset_and_total(comm, catalog.size)[0]
        counts = comm.allreduce(np.bincount(epochs, minlength=max(comm.allgather(epochs.max(initial=0))) + 1))
        firsts = [
            first for end, n in zip(counts.cumsum(), counts, strict=True) for first in range(end - n, end, _BLOCK)
        ]
        numbers = np.searchsorted(firsts, places, "right") - 1
        ranks = np.array(firsts, int)[numbers] * comm.size // max(counts.sum(), 1)
        halos = arranged(comm, halos | {"block": numbers, "epoch": epochs}, places, ranks)

        def blocks() -> Iterator[Block]:
            numbers, starts, lengths = np.unique(halos.pop("block"), return_index=True, return_counts=True)
            epochs = halos.pop("epoch")
            for number, start, length in zip(numbers, starts, lengths, strict=True):
                z = math.expm1((epochs[start] + 0.5) * _EPOCH) if on_cone else catalog.attrs["Redshift"]
                yield Block(number, z, {name: values[start : start + length] for name, values in halos.items()})

        return cls(list(blocks()), len(firsts), on_cone, background, cosmology)

    def cosmology_at(self, z: float) -> Any:
        return like_background(self.background, z) if self.cosmology is None else self.cosmology

    def table(self, block: Block, definitions: tuple[str, ...], shift: float) -> Columns:
        """As halotools takes it, with all positions moved by `shift`."""
        from halotools.empirical_models import NFWProfile, halo_mass_to_halo_radius

        halos, cosmology, name = block.halos, self.cosmology_at(block.z), definitions[0]
        cosmology, mass = getattr(cosmology, "to_astropy", lambda: cosmology)(), halos[f"halo_m{name}"]
        table = {name: values for name, values in halos.items() if name.startswith("halo_")}
        for axis, letter in enumerate("xyz"):
            table |= {f"halo_{letter}": halos["X"][:, axis] + shift, f"halo_v{letter}": halos["V"][:, axis]}
        if f"halo_r{name}" not in table:
            table[f"halo_r{name}"] = halo_mass_to_halo_radius(mass, cosmology, block.z, name)
        profile = NFWProfile(cosmology=cosmology, redshift=max(block.z, 0), conc_mass_model="dutton_maccio14")
        usual = profile.conc_NFWmodel(prim_haloprop=mass)
        usual = usual if name == "vir" else converted(usual, "vir", name, self.background, halos["a"])
        table[CONCENTRATION] = np.where(np.isnan(table[CONCENTRATION]), usual, table[CONCENTRATION])
        return table | {"halo_hostid": halos["halo_id"], "halo_upid": np.full(len(mass), -1.0)}


def background_of(catalog: Any, cosmology: Any) -> Background:
    """That of the halos' run, or else of `cosmology`."""
    recorded = from_attributes(catalog.attrs, "The catalog").get("cosmology") or {}
    if "Omega_m" not in recorded and cosmology is None:
        raise ValueError("Galaxies need a cosmology, which these halos lack. Give cosmo=.")
    return Background.from_parameters(recorded) if "Omega_m" in recorded else Background.from_cosmology(cosmology)


def converted(concentrations: np.ndarray, old: str, new: str, background: Background, a: np.ndarray) -> np.ndarray:
    """Those of the same NFW halos in another definition of their mass."""
    ratio = overdensity(old, background, a) / overdensity(new, background, a)
    wanted, table = (np.log(c**3 / nfw_mass(c)) for c in (concentrations, _CONCENTRATIONS))
    return np.exp(np.interp(wanted + np.log(ratio), table, np.log(_CONCENTRATIONS)))


def measured_in(catalog: Any) -> list[str]:
    """The definitions of a catalog's spheres."""
    return [name for name in catalog.attrs.get("masses", "").split() if f"M{name}" in catalog]


def _hosts_in(catalog: Any, definitions: tuple[str, ...], background: Background, on_cone: bool) -> Columns:
    def column(name: str) -> np.ndarray:
        if name not in catalog:
            raise ValueError(f"Galaxies need the halos' column {name}. Keep it when you choose columns.")
        return np.asarray(catalog[name].compute())

    rows, first, has_spheres = np.arange(catalog.size), definitions[0], bool(measured_in(catalog))
    a = column("Aemit").astype(float) if on_cone else np.full(len(rows), 1 / (1 + catalog.attrs["Redshift"]))
    X, name = column("PeakPosition" if has_spheres else "Position"), "HaloID" if on_cone else "ID"
    halos = {"X": X.astype(float) if on_cone else X, "V": column("Velocity"), "a": a, "halo_id": rows}
    halos["HaloID"] = column(name) if on_cone or name in catalog else np.zeros(len(rows), np.uint64)
    if has_spheres:
        halos |= {f"halo_{c}{name}": column(c.upper() + name).astype(float) for name in definitions for c in "mr"}
        of_scale_radius = column("Concentration") / column(f"R{catalog.attrs['masses'].split()[0]}")
        halos[CONCENTRATION], is_host = of_scale_radius * halos[f"halo_r{first}"], column(f"Distinct{first}")
    else:
        halos |= {"halo_mvir": column("Mass"), CONCENTRATION: np.full(len(rows), np.nan)}
        is_host = np.ones(len(rows), bool)
        if on_cone:
            density = 1e10 * CRITICAL_DENSITY * background.Omega_m * overdensity("vir", background, a)
            halos["halo_rvir"] = np.cbrt(halos["halo_mvir"] / (4 / 3 * math.pi * density))
    is_host = (
        is_host
        & column("Selection").astype(bool)
        & np.all([halos[f"halo_m{name}"] > 0 for name in definitions], axis=0)
    )
    return {name: values[is_host] for name, values in halos.items()}
