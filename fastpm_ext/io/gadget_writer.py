"""Writing Gadget's HDF5 format, so that other people's readers find its units too."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.integrate import quad

from ..parallel.mpi import together
from ..space.state import State
from ..support.checks import alike
from ..time.background import Background
from .gadget_hdf5 import DATASETS
from .record import MASS_UNIT_IN_G, MPC_IN_CM, UNITS

_GADGET_UNITS = {"UnitLength_in_cm": MPC_IN_CM, "UnitMass_in_g": MASS_UNIT_IN_G, "UnitVelocity_in_cm_per_s": 1e5}
_HUBBLE_TIME_GYR = 9.77792  # for h = 1
_SCALING_KEYS = ("VarDescription", "CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent")
# pynbody finds a dataset's unit by the symbol in its description.
_SCALINGS = {
    "X": ("position in U_L", MPC_IN_CM, 1.0, -1.0),
    "V": ("velocity in U_V", 1e5, 0.5, 0.0),
    "ID": ("number", 1.0, 0.0, 0.0),
    "mass": ("mass in U_M", MASS_UNIT_IN_G, 0.0, -1.0),
}


def write(path: Path, state: State, attributes: Mapping[str, Any], positions: Callable[[], np.ndarray]) -> None:
    """One file for all ranks, with serial h5py: rank 0 lays it out, and each rank fills in its own bytes."""
    comm, a = state.comm, attributes["Time"]
    columns = {
        "X": (state.dtype, (3,), positions),
        "V": (state.dtype, (3,), lambda: state.P * (State.H0 / a**1.5)),
        "ID": (np.dtype("u8"), (), lambda: state.ID),
    }
    if state.mass is not None:
        columns["mass"] = (np.dtype("f8"), (), lambda: state.mass)
    offsets = {}
    with together(comm):
        if len(state.BoxSize) != 3:
            raise ValueError("Gadget's format is for 3D. Save a 2D state as bigfile.")
        if comm.rank == 0:
            with h5py.File(path, "w") as file:
                for name, entries in _groups(state, attributes).items():
                    file.create_group(name, track_order=True).attrs.update(entries)
                for column, (dtype, row, _) in columns.items():
                    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                    name, shape = f"PartType1/{DATASETS[column][0]}", (state.csize, *row)
                    dataset = file.create_dataset(name, shape, dtype, dcpl=layout, fill_time="never")
                    dataset.attrs.update(zip(_SCALING_KEYS, _SCALINGS[column], strict=True))
                    offsets[column] = dataset.id.get_offset()
    offsets = comm.bcast(offsets)
    with together(comm), open(path, "r+b") as raw:
        for column, (dtype, row, values) in columns.items():
            raw.seek(offsets[column] + state.offset * np.dtype((dtype, row)).itemsize)
            np.asarray(values(), dtype).tofile(raw)


def _groups(state: State, attributes: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """yt takes the units from a file only if it has these four groups, as those of the OWLS project do."""
    header = _header(state, attributes)
    derived = {"UnitTime_in_s": MPC_IN_CM / 1e5, "UnitEnergy_in_cgs": MASS_UNIT_IN_G * 1e10}
    return {
        "Header": header,
        "Units": _GADGET_UNITS | derived,
        "Parameters": {name: header[name] for name in ("Omega0", "OmegaLambda", "HubbleParam", "BoxSize")},
        "Constants": {"CM_PER_MPC": MPC_IN_CM, "SOLAR_MASS": MASS_UNIT_IN_G / 1e10},
    }


def _header(state: State, attributes: Mapping[str, Any]) -> dict[str, Any]:
    def for_type_1(value: float, dtype: str) -> np.ndarray:
        return np.array([0, value, 0, 0, 0, 0], dtype)

    header = dict(attributes) | {
        "units": json.dumps(UNITS | {"velocity": "peculiar km/s divided by sqrt(a)"}),
        "BoxSize": state.BoxSize.max() if alike(state.BoxSize, state.BoxSize[0]) else state.BoxSize,
        "NumPart_ThisFile": for_type_1(state.csize, "u4" if state.csize < 2**32 else "u8"),
        "NumPart_Total": for_type_1(state.csize % 2**32, "u4"),
        "NumPart_Total_HighWord": for_type_1(state.csize >> 32, "u4"),
        "MassTable": for_type_1(attributes.get("ParticleMass", 0.0), "f8"),
        "NumFilesPerSnapshot": np.int32(1),
        "Flag_DoublePrecision": np.int32(state.dtype == np.float64),
    }
    header |= {f"Flag_{name}": np.int32(0) for name in ("Sfr", "Cooling", "Feedback", "StellarAge", "Metals")}
    # Readers need these keys. With h = 1 their lengths stay ours, and the record tells whether h is known.
    h, age, cosmology = attributes.get("h", 1.0), 0.0, state.header.get("cosmology", {})
    if "Omega_m" in cosmology:
        background = Background.from_parameters(cosmology)
        age = quad(lambda a: 1 / (a * background.H(a)), 1e-9, attributes["Time"])[0] * _HUBBLE_TIME_GYR / h
    densities = {"Omega0": attributes.get("Om0", 0.0), "OmegaLambda": attributes.get("Ode0", 0.0)}
    return header | _GADGET_UNITS | densities | {"HubbleParam": h, "Time_GYR": age}
