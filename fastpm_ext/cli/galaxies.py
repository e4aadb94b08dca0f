"""The galaxies that a config asks for."""

import json
from collections.abc import Mapping
from typing import Any

from ..halos.census import Columns
from ..halos.finder import HaloTable
from ..halos.occupation import Occupation
from ..parallel.mpi import Comm
from .keys import Config

_SAVED = ("Position", "Velocity", "VelocityOffset", "gal_type", "HaloID")
_SAVED_OF_THE_SKY = ("RA", "Dec", "Redshift", "ObservedRedshift", "ObservedPosition", "NZ")


def occupation_of(config: Config) -> Occupation:
    galaxies = config.galaxies
    return Occupation.of(galaxies.model, config.masses, galaxies.mass, galaxies.parameters or {})


def parameter_names(config: Config) -> list[str]:
    """Of its model, if it has one."""
    return list(occupation_of(config).trial().param_dict) if config.galaxies.model else []


def populate(halos: Any, config: Config) -> Any:
    """Collective."""
    keys = config.galaxies
    seed = config.initial.seed if keys.seed is None else keys.seed
    return halos.populate(keys.model, mdef=keys.mass, seed=seed, **keys.parameters or {})


def galaxies_in_box(halos: HaloTable, config: Config, comm: Comm) -> HaloTable:
    """Collective."""
    from ..halos.catalog import Halos

    galaxies = populate(Halos.of(halos.columns, halos.attributes, comm, None), config)
    return HaloTable(saved_columns(galaxies), with_recipe(halos.attributes, galaxies, config), None)


def with_recipe(of_halos: Mapping[str, Any], galaxies: Any, config: Config) -> dict[str, Any]:
    """The attributes of a file."""
    recipe = {"model": config.galaxies.model, "mass": galaxies.attrs["mdef"], "seed": galaxies.attrs["seed"]}
    return {**of_halos, "galaxies": json.dumps(recipe | {"parameters": galaxies.model.param_dict})}


def saved_columns(catalog: Any) -> Columns:
    names = (*_SAVED, *_SAVED_OF_THE_SKY, catalog.attrs.get("halo_mass_key"))
    return {name: catalog[name].compute() for name in names if name and name in catalog}
