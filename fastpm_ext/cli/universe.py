"""A job's cosmology: what its config gives, else what its snapshot or linear field states, else the default."""

from dataclasses import dataclass, replace

from ..io.file_cosmology import UNKNOWN_DARK_ENERGY, open_questions
from ..io.record import UNNAMED
from ..support.checks import ROUNDING
from ..time.background import Background
from .boltzmann import ClassModel
from .keys import Config

EXPANSION = ("Omega_m", "Omega_k", "w0", "wa")
_DEFAULT_OMEGA_M = 0.3175
_HEADER_NAMES = {"Omega_b": "Ob0"}


@dataclass(frozen=True)
class Universe:
    config: Config
    stated: dict[str, float]  # by initial.file or initial.linear

    def source(self, name: str) -> str:
        if self.config.gives(f"cosmology.{name}"):
            return "config"
        return "file" if _HEADER_NAMES.get(name, name) in self.stated else "default"

    def value(self, name: str) -> float:
        if self.source(name) == "file":
            neutrinos = self.stated.get("Omega_nu", 0.0) if name == "Omega_m" else 0.0
            return self.stated[_HEADER_NAMES.get(name, name)] + neutrinos
        given = getattr(self.config.cosmology, name)
        return {"Omega_m": _DEFAULT_OMEGA_M, "Omega_k": 0.0}[name] if given is None else given

    def class_model(self, k_max: float) -> ClassModel:
        """For meshes that reach `k_max`, in h/Mpc."""
        given, values = self.config.cosmology, {name: self.value(name) for name in (*EXPANSION, "Omega_b", "h")}
        return ClassModel(**values, n_s=given.n_s, sigma8=given.sigma8, m_nu=given.m_nu, k_max=k_max)

    def background(self, model: ClassModel) -> Background:
        if self.config.initial.file:
            self._check_against_file()
        plain = Background(*map(self.value, EXPANSION))
        if self.config.cosmology.radiation:
            return model.background()
        if self.config.gives("cosmology.radiation") or not self.stated.get("Omega_r"):
            return plain
        smooth = {name: self.stated.get(name, 0.0) for name in ("Omega_r", "Omega_nu", "a_nu")}
        cold = self.stated["Omega_m"] if self.source("Omega_m") == "file" else plain.Omega_m - smooth["Omega_nu"]
        return replace(plain, Omega_m=cold, **smooth)

    def doubts_of_field(self) -> list[str]:
        """A field may be evolved in another cosmology on purpose, which a snapshot's velocities would not allow."""
        if not self.config.initial.linear:
            return []
        doubts = [
            f"initial.linear {question}. It is taken as flat ΛCDM. Give cosmology.{key}{advice}."
            for question, key, advice in self._questions()
        ]
        is_switched_off = self.config.gives("cosmology.radiation") and not self.config.cosmology.radiation
        its = Universe(replace(self.config, given=frozenset()), self.stated)
        if differing := [n for n in EXPANSION if n in self.stated and abs(its.value(n) - self.value(n)) > 1e-3]:
            values = ", ".join(f"{name} = {its.value(name):.4g}" for name in differing)
            doubts.append(f"initial.linear was made with {values}, but [cosmology] differs. Leave that out to use it.")
        if self.stated.get("Omega_r") and is_switched_off:
            doubts.append("initial.linear was made with radiation. Leave out cosmology.radiation to use that.")
        return doubts

    def _questions(self) -> list[tuple[str, str, str]]:
        """What the header leaves open and the config does not settle, with the key that would, and advice."""
        flat = ", which is 0 for a flat universe, and Omega_m with neutrinos or w0 and wa if need be"
        return [
            (open_questions({doubt: self.stated[doubt]})[0], key, advice)
            for doubt, key, advice in ((UNNAMED, "Omega_k", flat), (UNKNOWN_DARK_ENERGY, "w0", " and cosmology.wa"))
            if doubt in self.stated and self.source(key) != "config"
        ]

    def _check_against_file(self) -> None:
        if self.source("Omega_m") == "default":
            raise ValueError("initial.file does not state Ω_m. Give cosmology.Omega_m.")
        for question, key, advice in self._questions():
            raise ValueError(f"initial.file {question}. Give cosmology.{key}{advice}.")
        for name in ("w0", "wa"):
            if abs(self.stated.get(name, self.value(name)) - self.value(name)) > ROUNDING:
                raise ValueError(
                    f"initial.file has {name} = {self.stated[name]:g}. Set cosmology.{name} to that, or leave it out."
                )
