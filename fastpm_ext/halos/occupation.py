"""A halo occupation model of halotools', and what it is to be given."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from typing import Any, Self

import numpy as np

from ..support.checks import finite, one_of, unknown_name
from ..support.limits import MOST_SATELLITES
from ..time.background import Background
from .census import Columns
from .definitions import checked_masses, usual_definition

MODELS = {"zheng07": "Zheng07Model", "leauthaud11": "Leauthaud11Model", "hearin15": "Hearin15Model"}  # nbodykit's
CONCENTRATION = "halo_nfw_conc"
_MOST_IN_LIGHTEST = 0.2  # galaxies a halo
_FEWEST_IN_HEAVIEST = 1e-3
_TRIAL_MASSES = np.append(np.geomspace(1.01e11, 0.99e15, 9), 0.99e16)


@dataclass(frozen=True)
class Occupation:
    """`model` is a class of nbodykit's, which is built for each redshift, or one of halotools' objects.

    It needs the mass `definitions`. The satellites follow the first.
    """

    model: Any
    definitions: tuple[str, ...]
    parameters: Mapping[str, Any]

    @classmethod
    def of(cls, model: Any, measured: Sequence[str], mdef: str | None, parameters: Mapping[str, Any]) -> Self:
        """For halos whose spheres are the `measured` ones. Without any, the groups' mass stands for the virial one."""
        if not find_spec("halotools"):
            raise ValueError("Galaxies need halotools, which is not installed. Add it with --with halotools.")
        from halotools.empirical_models import ModelFactory
        from nbodykit import hod

        model = getattr(hod, MODELS[one_of("model", model, MODELS)]) if isinstance(model, str) else model
        asked = checked_masses(mdef, "mdef")
        if isinstance(model, ModelFactory):
            definitions = _definitions_of(model)
            if asked and asked != definitions[:1]:
                raise ValueError(
                    f"This model was built for M{definitions[0]}, so mdef cannot be {mdef!r}. Leave it out."
                )
        elif isinstance(model, type) and issubclass(model, hod.HODModel):
            definitions = asked or (usual_definition(measured),)
        else:
            raise TypeError(f"Give a class such as Zheng07Model itself, or a model of halotools', not {model!r}.")
        for name in definitions:
            if name not in (measured or ["vir"]):
                raise ValueError(f'The model needs M{name}, which these halos lack. Add "{name}" to their masses.')
            if "." in name:
                raise ValueError(f"halotools takes only whole multiples of a density, not {name}. Choose another mdef.")
        return cls(model, definitions, {}).with_parameters(parameters)

    @property
    def has_own_redshift(self) -> bool:
        return not isinstance(self.model, type)

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        """Refuses those that would fail, fill the memory or give nothing."""
        known = self.trial().param_dict
        for name, value in parameters.items():
            if name not in known:
                hint = " For another threshold, build the model with halotools." * (name == "threshold")
                raise ValueError(f"{unknown_name('parameter of the model', name, known)}{hint}")
            finite(name, value)
        changed = replace(self, parameters={**self.parameters, **parameters})
        if (means := changed.means(_TRIAL_MASSES)) is None:
            return changed
        for mass, mean in zip(_TRIAL_MASSES, means, strict=True):
            # A model of the user's own may fill only lighter halos.
            is_heaviest = mass == _TRIAL_MASSES[-1]
            must_hold = is_heaviest and not (self.has_own_redshift and np.max(means) > _FEWEST_IN_HEAVIEST)
            least, most = _FEWEST_IN_HEAVIEST if must_hold else -1e-6, np.inf if is_heaviest else MOST_SATELLITES
            if not least <= mean <= most:
                raise ValueError(
                    f"With these parameters, a halo of {mass:.2g} M☉/h has {mean:.3g} galaxies on average. Check them, "
                    "and that masses are in M☉/h, or in log10 of that where their names say so."
                )
        return changed

    def doubt_of_lightest(self, mass: float) -> str | None:
        """For halos of at least that many M☉/h."""
        if (means := self.means(np.array([mass]))) is None or (mean := means[0]) < _MOST_IN_LIGHTEST:
            return None
        return (
            f"The lightest halos, of {mass:.2g} M☉/h, have {mean:.2g} galaxies each, so those of lighter ones are "
            "missing. Raise the model's least mass, or use more particles."
        )

    def means(self, masses: np.ndarray) -> np.ndarray | None:
        """The galaxies in such halos today, if their mass alone tells."""
        from halotools.custom_exceptions import HalotoolsError

        model, parts = self.trial(), []
        before = dict(model.param_dict)
        model.param_dict.update(self.parameters)
        try:
            for kind in model.gal_types:
                for percentile in (0.25, 0.75):  # of what assembly bias follows
                    halos = {"prim_haloprop": masses, "sec_haloprop_percentile": np.full(len(masses), percentile)}
                    with np.errstate(all="ignore"):
                        parts.append(getattr(model, f"mean_occupation_{kind}")(**halos) / 2)
        except OverflowError:
            return np.full(len(masses), np.nan)
        except (HalotoolsError, KeyError, AttributeError):
            return None
        finally:
            model.param_dict.update(before)
        return np.sum(parts, axis=0)

    def trial(self) -> Any:
        """halotools' model without the parameters, to be looked at."""
        return self.model if self.has_own_redshift else _built_for_today(self.model, self.definitions[0])

    def at(self, cosmology: Any, z: float) -> Any:
        """halotools' model, with the parameters."""
        model = self.model
        if not self.has_own_redshift:
            model = model.to_halotools(cosmology, z, self.definitions[0], concentration_key=CONCENTRATION)
        model.param_dict.update(self.parameters)
        return model

    def draw(self, model: Any, halos: Columns, box: np.ndarray, z: float, seed: int, wraps: bool) -> Columns:
        """halotools' table of galaxies, with their types as numbers. `halos` has its names."""
        from halotools.sim_manager import UserSuppliedHaloCatalog

        # halotools copies the virial ones to the galaxies whether it uses them or not.
        idle = {name: np.full(len(halos["halo_id"]), np.nan) for name in {"halo_mvir", "halo_rvir"} - set(halos)}
        catalog = UserSuppliedHaloCatalog(**halos, **idle, Lbox=box.tolist(), redshift=z, particle_mass=1.0)
        every_halo = {"Num_ptcl_requirement": 0, "halo_mass_column_key": f"halo_m{self.definitions[0]}"}
        model.populate_mock(catalog, seed=seed, enforce_PBC=wraps, **every_halo)
        table = model.mock.galaxy_table
        galaxies = {name: np.asarray(table[name]) for name in table.colnames if name not in idle}
        kinds = galaxies["gal_type"][:, None] == np.array(model.gal_types, object)
        galaxies["gal_type"] = kinds.argmax(axis=1).astype(np.int32)
        if names := [name for name, values in galaxies.items() if values.dtype == object]:
            raise TypeError(f"The model's column {names[0]} holds Python objects. Give it numbers or strings.")
        return galaxies


def like_background(background: Background, z: float) -> Any:
    """An astropy cosmology with the same mean and critical density at that redshift: all that halotools uses."""
    from astropy.cosmology import LambdaCDM

    matter, stretch = background.Omega_m, 1 + z
    excess = matter * stretch**3 + (1 - matter) * stretch**2 - background.H(1 / stretch) ** 2
    return LambdaCDM(100.0, matter, excess / (stretch**2 - 1) if abs(z) > 1e-6 else 1 - matter)


def _definitions_of(model: Any) -> tuple[str, ...]:
    components = model.model_dictionary.values()
    of_profiles = [component.mdef for component in components if hasattr(component, "conc_mass_model")]
    keys = (
        getattr(part, f"{key}_key", "")
        for part in components
        for key in ("prim_haloprop", "sec_haloprop", "halo_boundary")
    )
    found = (re.fullmatch(r"halo_[mr](vir|\d+[mc])", key) for key in keys)
    return tuple(dict.fromkeys([*of_profiles, *(name[1] for name in found if name)])) or ("vir",)


@cache
def _built_for_today(model: Any, definition: str) -> Any:
    return model.to_halotools(like_background(Background(0.3), 0.0), 0.0, definition, concentration_key=CONCENTRATION)
