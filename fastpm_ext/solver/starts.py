"""The methods of `Solver` that lead from a seed to the first state. All are collective."""

import re
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pmesh.pm import ComplexField, Field, RealField

from ..gravity.force import Gravity
from ..gravity.options import ForceOptions
from ..initial.cold import grow, holds_total, make_cold
from ..initial.colouring import Colouring
from ..initial.linear import FieldLike, Power, as_modes, checked_power, colour
from ..initial.lpt import MOST_ORDER, force_weights
from ..initial.noise import pmesh_noise_is_sound, white_noise
from ..initial.nongaussian import SHAPES, potential_power, primordial_parameters
from ..initial.start import LinearField, Start
from ..io.field_checks import noise_factor, why_not_noise
from ..io.field_statement import DESCRIPTIONS, Statement, of_mesh
from ..io.power_table import PowerTable
from ..loop.driver import run
from ..loop.systems import OwnForce, overrides
from ..parallel.mpi import together
from ..space.lattice import lattice_positions
from ..states.vector import StateVector
from ..steppers import PiIntegrator, Step, Stepper, get_stepper
from ..steppers.operations import Stage
from ..steppers.schedule import AT_ZERO, checked_step
from ..support.checks import finite, one_of, positive, whole
from ..support.doubts import warn_caller
from ..time.dark_energy import other_table_of_w
from ..time.stages import same_time, time_type
from .base import SolverBase, checked_options


class Starts(SolverBase):
    def whitenoise(self, seed: int, unitary: bool = False, paired: bool = False) -> ComplexField:
        """Gaussian noise: pmesh's, where that is sound. `unitary` fixes the amplitudes; `paired` reverses the sign."""
        if whole("seed", seed, minimum=0) >= 2**32:
            raise ValueError(f"seed must be below 2³², not {seed}.")
        noise = white_noise(self.pm, int(seed), bool(unitary), self.threads)
        if paired:
            noise.value *= -1
        noise.attrs = {"seed": int(seed), "fixed": bool(unitary), "paired": bool(paired)}
        noise.drawn_as_noise = True  # not in attrs, which go with it into files
        return noise

    def linear(
        self,
        whitenoise: FieldLike,
        Pk: Power,
        *,
        f_NL: float = 0.0,
        f_NL_shape: str = "local",
        A_s: float | None = None,
        n_s: float | None = None,
        h: float | None = None,
        matter: str | None = None,
    ) -> ComplexField:
        """The density contrast at `a_linear`, with power `Pk(k)`. A table that knows its time is scaled from there.

        The noise is a pmesh field of unit variance a mode, an array of unit variance a cell, or an nbodykit mesh of
        either. `f_NL` adds non-Gaussianity of the shape "local", "equilateral", "orthogonal" or "orthogonal-lss". It
        needs the primordial spectrum's `A_s` at 0.05/Mpc, `n_s` and `h`, unless Pk is nbodykit's `LinearPower`.

        With linear neutrinos the result is the cold matter's. `matter` says whether Pk is of the "cold" or the "total"
        matter. By default nbodykit's `LinearPower` is the total's, and any other the cold matter's.
        """
        return self._colouring(whitenoise, Pk, False, f_NL, f_NL_shape, A_s, n_s, h, matter).field()

    def linear_vjp(
        self,
        whitenoise: FieldLike,
        Pk: Power,
        *,
        f_NL: float = 0.0,
        f_NL_shape: str = "local",
        A_s: float | None = None,
        n_s: float | None = None,
        h: float | None = None,
        matter: str | None = None,
    ) -> tuple[RealField, Callable[[Field | ArrayLike], RealField | np.ndarray]]:
        """The field of `linear`, in real space, and its pull.

        That takes a loss's derivative by each cell of the field, and returns it by each cell of the noise: as the whole
        array if the noise was one, and else as a `RealField`. An array is in units of 1 a cell, also where its
        variance would make `linear` take it as 1 a mode.
        """
        if overrides(self, "linear"):
            raise ValueError(f"{type(self).__name__}'s own linear has no adjoint. Use a plain Solver.")
        colouring = self._colouring(whitenoise, Pk, True, f_NL, f_NL_shape, A_s, n_s, h, matter).frozen()
        # NumPy makes a field of array - field, and a field has other units.
        return colouring.cells(), (lambda by: colouring.pull(by).preview()) if _is_array(whitenoise) else colouring.pull

    def _colouring(
        self, whitenoise: FieldLike, Pk: Power, is_fitted: bool, f_NL: float, f_NL_shape: str, A_s: float | None,
        n_s: float | None, h: float | None, matter: str | None,
    ) -> Colouring:  # fmt: skip
        shape = one_of("f_NL_shape", f_NL_shape, SHAPES)
        whitenoise, stated = self._opened(whitenoise)
        noise = as_modes("The white noise", whitenoise, self.pm)
        if is_fitted and _is_array(whitenoise):
            amplitude = float(np.sqrt(noise.Nmesh.prod()))
        elif isinstance(whitenoise, Field) and "seed" in stated.origin:  # which spares a pass over the modes
            amplitude = 1.0
        else:
            amplitude = _noise_amplitude(whitenoise, noise)
        of_potential = None
        if finite("f_NL", f_NL):
            if self.pm.ndim != 3:
                raise ValueError("f_NL is defined in 3D only.")
            given = {name: value for name, value in (("A_s", A_s), ("n_s", n_s), ("h", h)) if value is not None}
            of_potential = potential_power(**primordial_parameters(Pk) | given)
        a, neutrinos = self._time_of(Pk), self.neutrinos
        growth = 1.0 if neutrinos else float(self.background.D(self.a_linear) / self.background.D(a))
        is_total = holds_total(checked_power(Pk), matter, neutrinos, a, self.pm)

        def filtered(modes: ComplexField) -> ComplexField:
            field = colour(modes, Pk, amplitude * growth)
            if neutrinos:
                if is_total:
                    make_cold(field, neutrinos, a, {})
                grow(field, self.background, neutrinos, a, self.a_linear)
            return field

        return Colouring(noise, stated.origin, amplitude, filtered, float(f_NL), shape, of_potential, self.threads)

    def lattice(self, shift: float = 0.0) -> np.ndarray:
        """One particle on each node of `pm`. Unlike pmesh's own grid, it has the precision of the mesh."""
        return lattice_positions(self.pm, finite("shift", shift))

    def lpt(
        self, linear: FieldLike, Q: ArrayLike | None, a: float, order: int = 2, *, spectral: bool | None = None
    ) -> StateVector:
        """The state at `a` of particles that start from `Q`, or from `lattice()` if that is None.

        `linear` is a pmesh field, an nbodykit mesh or a real array, at `a_linear`. A mesh that states its `Time`, as
        our files do, is scaled from there. Orders 1 and 2 give fastpm's numbers, unless `spectral` asks for exact
        derivatives, dealiasing and the true second-order growth. That is the default with a preset, and higher orders,
        up to 50, are always spectral.
        """
        return self._started(self._lpt_start(linear, a, order, spectral), Q, a, order)

    def _lpt_start(self, linear: FieldLike, a: float, order: int, spectral: bool | None) -> Start:
        with together(self.pm.comm):
            order = whole("order", order, maximum=MOST_ORDER)
            if finite("a", a) == 0:
                raise ValueError(AT_ZERO)
            if spectral is False and order > 2:
                raise ValueError(f"fastpm's LPT ends at order 2. Order {order} needs spectral=True.")
            spectral = order > 2 or bool(self.preset if spectral is None else spectral)
            terms = order if spectral or self.pm.ndim == 3 else 1
            self.background.D(positive("a", a))  # refuses a time beyond its range
        return Start(
            self._linear_field(linear), self.background, self.neutrinos, float(a), self.a_linear, terms, spectral
        )

    def _started(self, start: Start, Q: ArrayLike | None, a: float, order: int) -> StateVector:
        state = self._perturb(start, Q)
        state.a["S"] = state.a["P"] = time_type([a])(a)
        state.header["start"] = f"{int(order)}LPT ({'spectral' if start.spectral else 'fastpm'}) at a = {a:.9g}"
        if start.terms <= 2 and not self.neutrinos:
            state.derived.follow_lpt(*force_weights(self.background, a, start.terms == 2))
        else:
            state.derived.forget()
        return state

    def start_from_zero(
        self,
        linear: FieldLike,
        Q: ArrayLike | None,
        a: float,
        *,
        stepper: str | Stepper = "powerfrog",
        force: ForceOptions | None = None,
        B: int | None = None,
    ) -> StateVector:
        """The state at `a` after one step from the unperturbed lattice at a = 0, in place of `lpt`.

        This step has its own mesh, `B` times finer than `pm` (2 in 3D, 4 in 2D), and its own `force`.
        The default suppresses the lattice's discreteness, which would otherwise spoil it.
        """
        with together(self.pm.comm):
            scheme = get_stepper(stepper)
            if not isinstance(scheme, PiIntegrator):
                raise ValueError(f"{scheme.name!r} cannot start at a = 0. Use 'powerfrog' or 'bullfrog'.")
            if self.background.Omega_r or self.background.Omega_nu:
                raise ValueError("With radiation, D does not vanish at a = 0. Use Solver.lpt instead.")
            operations = checked_step(scheme, Step(self.background, 0.0, positive("a", a)))
            B = {2: 4, 3: 2}[self.pm.ndim] if B is None else whole("B", B)
            smooth = ForceOptions("pcs", "exact", deconvolve=True, interlace=True, resample=B, dealias=True)
            force = checked_options(force) or smooth
        state = self._perturb(Start(self._linear_field(linear), self.background, None, 0.0, self.a_linear, 1, True), Q)
        state.a.update(S=0.0, P=0.0)
        gravity = Gravity(self.pm.reshape(Nmesh=self.pm.Nmesh * B), force, self.threads)
        run(OwnForce(state, gravity, self.background), [*operations, Stage(1)])
        state.header["start"] = f"one {scheme.name} step from a = 0 to {a:.9g}"
        return state

    def _time_of(self, Pk: object) -> float:
        """That from which a spectrum is scaled. Only tables are scaled: fastpm takes nbodykit's as they are."""
        redshift = getattr(Pk, "redshift", None)
        if not isinstance(redshift, Real) or same_time(a := 1 / (1 + float(redshift)), self.a_linear):
            return self.a_linear
        if isinstance(Pk, PowerTable):
            return a
        warn_caller(
            f"This spectrum is of z = {redshift:g}, but is used as it is for a_linear = {self.a_linear:g}, as fastpm "
            f"would. Unless you mean that, give the Solver a_linear={a:.6g}."
        )
        return self.a_linear

    def _opened(self, field: FieldLike) -> tuple[Any, Statement]:
        """The field that is really read, which for nbodykit's views is their base, and what it states."""
        if getattr(field, "actions", None):
            warn_caller(
                "The filters of this mesh are not applied, as in fastpm. To have them, pass mesh.compute('complex')."
            )
        while hasattr(base := getattr(field, "base", None), "to_field"):
            field = base
        with together(self.pm.comm):
            return field, of_mesh(field)

    def _doubts(self, linear: Any, stated: Statement) -> Iterator[str]:
        """Where what a linear field states is at odds with its use."""
        if stated.kind == "density":
            yield f"This mesh holds {DESCRIPTIONS['density']}, but is used as a linear field. Make sure that it is one."
        is_seen_to = hasattr(linear, "Plin") or _is_scaled(linear)
        if stated.a and not is_seen_to and not same_time(stated.a, self.a_linear):
            yield (
                f"This field is of z = {1 / stated.a - 1:g}, but is used as it is for a_linear = {self.a_linear:g}, as "
                f"fastpm would. Unless you mean that, give the Solver a_linear={stated.a:.6g}."
            )
        if "Omega_m" in stated.cosmology:
            parameters = self.background.parameters()
            its, own = map(_expansion, (stated.cosmology, parameters))
            differences = [
                f"{name} = {value:.4g} where the solver has {own[name]:.4g}"
                for name, value in its.items()
                if name in own and abs(value - own[name]) > (1e-5 if name == "Omega_r" else 1e-3)
            ]
            differences += filter(None, [other_table_of_w(stated.cosmology, parameters, 1e-3)])
            if stated.cosmology.get("neutrinos") and not self.neutrinos:
                differences.append('neutrinos="linear"')
            if differences:
                yield f"This field was made with {', and '.join(differences)}. Give the Solver the field's cosmology."

    def _linear_field(self, linear: FieldLike) -> LinearField:
        linear, stated = self._opened(linear)
        if stated.kind == "noise":
            raise ValueError("This mesh holds white noise, not a linear field. Pass it through Solver.linear first.")
        modes = as_modes("The linear field", linear, self.pm)
        # Scripts may colour the noise in place, so its values have the last word.
        if getattr(linear, "drawn_as_noise", False) and noise_factor(modes) == 1:
            warn_caller("This is white noise, not a linear field. Pass it through Solver.linear first.")
        for doubt in self._doubts(linear, stated):
            warn_caller(doubt)
        since = self.a_linear
        if hasattr(linear, "Plin"):  # nbodykit's LinearMesh
            since = self._time_of(linear.Plin)
        elif stated.a and _is_scaled(linear) and not same_time(stated.a, self.a_linear):
            since = stated.a
        Pk = getattr(linear, "Plin", None)
        is_total = holds_total(Pk, None, self.neutrinos, since, self.pm) if Pk else stated.is_total
        if hasattr(linear, "Plin") and not pmesh_noise_is_sound(modes.pm):
            warn_caller(
                f"On a mesh of {modes.Nmesh.tolist()}, the noise of nbodykit's LinearMesh is not random. "
                "Use even sides, the first two equal, or Solver.whitenoise."
            )
        return LinearField(modes, since, stated.origin, stated.cosmology if is_total else None)

    def _perturb(self, start: Start, Q: ArrayLike | None) -> StateVector:
        self.release()  # so that the buffers of an earlier run do not add to the peak
        state = StateVector(self, self.lattice() if Q is None else Q)
        state.find_lattice(start.field.modes.pm)
        state.header |= start.field.origin
        start.displace(state, self.threads)
        return state


def lpt_of(header: Mapping[str, Any]) -> tuple[int, bool] | None:
    """The order of the LPT that made a state, and whether it was spectral, unless it has been evolved since.

    Stored files have only the words that `Starts` writes. A step from a = 0 is of second order.
    """
    made = re.match(r"(\d+)LPT \((\w+)\)|one .* step from a = 0", str(header.get("start")))
    return (int(made[1] or 2), made[2] != "fastpm") if made and len(header.get("stages", ())) < 2 else None


def _noise_amplitude(given: FieldLike, noise: ComplexField) -> float:
    """The factor that gives the modes unit variance. Fields and arrays have a convention, and need not be random."""
    factor = noise_factor(noise)
    if isinstance(given, Field):
        if factor not in (None, 1):
            warn_caller(
                "This noise has unit variance a cell, but a pmesh field is taken to have it a mode, as in fastpm. "
                f"Unless you mean that, multiply it by {factor:.6g}, or pass it as an array."
            )
        return 1.0
    if factor is None:
        problem = f"This noise {why_not_noise(noise)}. Rescale it, or give a density contrast to Solver.lpt."
        if hasattr(given, "path"):  # a file's normalisation could be either
            raise ValueError(problem)
        warn_caller(f"{problem} It is taken to have unit variance a cell.")
    return factor or float(np.sqrt(noise.Nmesh.prod()))


def _is_array(field: FieldLike) -> bool:
    return not (isinstance(field, Field) or hasattr(field, "to_field"))


def _is_scaled(linear: Any) -> bool:
    """pmesh's fields and nbodykit's spectra keep fastpm's numbers, whatever their time."""
    return hasattr(linear, "to_field") and "Time" in getattr(linear, "attrs", {})


def _expansion(cosmology: Mapping[str, float]) -> dict[str, float]:
    """With the neutrinos in Omega_m, as a run without radiation has them."""
    names = ("Omega_k", "Omega_r") if "w" in cosmology else ("Omega_k", "w0", "wa", "Omega_r")
    stated = {name: cosmology[name] for name in names if name in cosmology}
    return {"Omega_m": cosmology["Omega_m"] + cosmology.get("Omega_nu", 0.0)} | stated
