"""Galaxies in a box, the same on any ranks. Importing this loads nbodykit."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from nbodykit.source.catalog.halos import PopulatedHaloCatalog

from ..io import bigfiles
from ..parallel.mpi import Comm, offset_and_total, on_root, together
from ..parallel.sorting import arranged
from ..support.checks import whole
from .census import Columns
from .hosts import Hosts, measured_in
from .occupation import Occupation
from .saving import SavedWithCare

_SEEDS = 2**32 - 1
_OTHER_TIME = 0.05  # in redshift, as halotools judges it


@dataclass(frozen=True)
class Population:
    """All that galaxies are drawn from. halotools needs a box, into which a cone's halos are moved by `shift`."""

    hosts: Hosts
    occupation: Occupation
    box: np.ndarray
    shift: float
    attributes: dict[str, Any]
    comm: Comm

    @classmethod
    def of(
        cls,
        halos: Any,
        model: Any,
        cosmology: Any,
        mdef: str | None,
        parameters: dict[str, Any],
        box: Any,
        shift: float,
    ) -> Self:
        """Collective."""
        with together(halos.comm):
            occupation = Occupation.of(model, measured_in(halos), mdef, parameters)
        hosts, sides = Hosts.of(halos, occupation.definitions, cosmology), np.broadcast_to(box, 3).astype(float)
        return cls(hosts, occupation, sides, shift, dict(halos.attrs), halos.comm)

    def draw(self, seed: int) -> tuple[Columns, Any]:
        """This rank's galaxies, in the order of their blocks, and its last model. Collective."""
        hosts, occupation, parts = self.hosts, self.occupation, []
        seeds = np.random.RandomState(seed).randint(0, _SEEDS, hosts.count)  # the first is nbodykit's for one rank
        with together(self.comm):
            z = self.attributes.get("Redshift", 0.0)
            if (
                occupation.has_own_redshift
                and not hosts.are_on_cone
                and abs(occupation.model.redshift - z) > _OTHER_TIME
            ):
                raise ValueError(f"The model is of z = {occupation.model.redshift:g}. Build it with redshift={z:.4g}.")
            model: Any = None if hosts.blocks else occupation.at(hosts.cosmology_at(z), z)
            for block in hosts.blocks:
                model, z = occupation.at(hosts.cosmology_at(block.z), block.z), block.z
                table = hosts.table(block, occupation.definitions, self.shift)
                z = model.redshift if hosts.are_on_cone else z  # halotools refuses a model of another time
                galaxies = occupation.draw(model, table, self.box, z, seeds[block.number], wraps=not hosts.are_on_cone)
                galaxies["HaloID"] = block.halos["HaloID"][np.searchsorted(table["halo_id"], galaxies["halo_id"])]
                parts.append(galaxies)
        nothing = {name: np.empty(0) for name in ("x", "y", "z", "vx", "vy", "vz", "halo_x", "halo_y", "halo_z")}
        nothing |= {f"halo_m{occupation.definitions[0]}": np.empty(0), "gal_type": np.empty(0, np.int32)}
        nothing["HaloID"] = np.empty(0, np.uint64)
        nothing = next(filter(None, self.comm.allgather(parts and {n: c[:0] for n, c in parts[0].items()})), nothing)
        columns = {
            name: np.concatenate([like, *(part[name] for part in parts)], dtype=like.dtype)
            for name, like in sorted(nothing.items())
        }
        for name in ("x", "y", "z", "halo_x", "halo_y", "halo_z"):
            columns[name] -= self.shift
        for name, prefix in (("Position", ""), ("Velocity", "v")):
            columns[name] = np.column_stack([columns[prefix + axis] for axis in "xyz"])
        return columns, model


class Galaxies(SavedWithCare, PopulatedHaloCatalog):
    """An nbodykit catalog of galaxies, with halotools' columns too."""

    @classmethod
    def of(cls, population: Population, seed: int | None) -> Self:
        """Collective."""
        comm = population.comm
        with together(comm):
            seed = int(np.random.randint(_SEEDS)) if seed is None else whole("seed", seed, 0, _SEEDS)  # noqa: NPY002
        columns, model = population.draw(seed := comm.bcast(seed))
        columns = cls._observed(columns, population)
        offset, total = offset_and_total(comm, count := len(columns["gal_type"]))
        z, name = population.attributes.get("Redshift"), population.occupation.definitions[0]
        shared = arranged(comm, columns, offset + np.arange(count))
        galaxies = cls(shared, model, population.hosts.cosmology_at(z or 0.0), comm=comm)
        galaxies._population, kinds = population, {kind: number for number, kind in enumerate(model.gal_types)}
        galaxies.attrs.update(population.attributes, **model.param_dict, seed=seed, gal_types=kinds, mdef=name)
        galaxies.attrs.update(halo_mass_key=f"halo_m{name}", halo_radius_key=f"halo_r{name}")
        galaxies.attrs.update({} if z is None else {"redshift": z}, particle_mass=galaxies.attrs["ParticleMass"])
        if population.hosts.cosmology is not None:  # the rest of what nbodykit notes
            columns_used = {"mass": "Mass", "position": "Position", "velocity": "Velocity"}
            columns_used |= {"mass": f"M{name}", "position": "PeakPosition"} if "masses" in galaxies.attrs else {}
            galaxies.attrs.update(columns_used, cosmo=dict(galaxies.cosmo))
        if "satellites" in kinds:
            satellites = comm.allreduce(int((shared["gal_type"] == kinds["satellites"]).sum()))
            galaxies.attrs["fsat"] = satellites / max(total, 1)
        return galaxies

    def repopulate(self, seed: int | None = None, **parameters: Any) -> None:
        """Draw them anew in place, with some parameters changed. Collective."""
        with together(self.comm):
            occupation = self._population.occupation.with_parameters(parameters)
        drawn = self.of(replace(self._population, occupation=occupation), seed)
        self.__dict__.clear()
        self.__dict__.update(vars(drawn))

    def save(
        self,
        output: str | os.PathLike,
        columns: Sequence[str] | None = None,
        dataset: str | None = None,
        datasets: Sequence[str] | None = None,
        header: str | None = "",
        compute: bool = True,
        *,
        overwrite: bool = False,
    ) -> Any:
        """As that of halos, but earlier galaxies in a bigfile take these columns over theirs. Collective."""
        home = on_root(
            self.comm, lambda: self._earlier_record(Path(output), dataset, "Header" if header == "" else header)
        )
        if home and datasets is None and not overwrite:
            columns = self._names_to_save(columns, with_defaults=False)
            datasets, header, overwrite = [f"{dataset or '.'}/{name}" for name in columns], home, True
        return super().save(output, columns, dataset, datasets, header, compute, overwrite=overwrite)

    def _earlier_record(self, path: Path, dataset: str | None, header: str | None) -> str | None:
        """Where it is, if that dataset holds galaxies and nothing else."""
        there = {file.parent.name for file in (path / (dataset or ".")).glob("*/header")} - {header}
        home = next((home for home in (dataset, header) if home and (path / home / "attr-v2").is_file()), None)
        is_ours = home and there and there <= set(self.columns) and "gal_types" in bigfiles.read_attributes(path, home)
        return home if is_ours else None

    @classmethod
    def _observed(cls, columns: Columns, population: Population) -> Columns:
        z = population.attributes["Redshift"]
        per_speed = float((1 + z) / (100 * population.hosts.cosmology_at(z).efunc(z)))
        return columns | {"VelocityOffset": columns["Velocity"] * per_speed}
