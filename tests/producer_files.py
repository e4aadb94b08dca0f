"""One set of particles as each code would store it, laid out from that code's writer without fastpm_ext."""

import struct

import bigfile
import h5py
import numpy as np
from snapshot_files import BOX, COUNT, IDS, MASS, OMEGA_M, A, V, X

H, MPC = 0.7, 3.085678e24
LAMBDA = 1 - OMEGA_M
COUNTS, MASSES = [0, COUNT, 0, 0, 0, 0], [0, MASS, 0, 0, 0, 0]
GADGET_UNITS = {"UnitLength_in_cm": 1e-3 * MPC, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}
GADGET_COSMOLOGY = {"Omega0": OMEGA_M, "OmegaLambda": LAMBDA, "HubbleParam": H}


def _hdf5(path, groups, **datasets):
    counts = {"NumPart_ThisFile": COUNTS, "NumPart_Total": COUNTS, "NumFilesPerSnapshot": 1}
    groups["Header"] = counts | {"Time": A, "Redshift": 1 / A - 1, "MassTable": MASSES} | groups["Header"]
    with h5py.File(path, "w") as file:
        for name, entries in groups.items():
            file.create_group(name).attrs.update({key: value for key, value in entries.items() if value is not None})
        for name, values in ({"ParticleIDs": IDS} | datasets).items():
            file[name if "/" in name else f"PartType1/{name}"] = values
    return path


def _bigfile(path, header, group="1/", **blocks):
    with bigfile.File(str(path), create=True) as file:
        with file.create("Header") as block:
            for name, value in header.items():
                if value is not None:
                    block.attrs[name] = value
        for name, values in ({"ID": IDS} | blocks).items():
            file.create_from_array(group + name, values, Nfile=3)
    return path


def gadget3(path, **header):
    """With EAGLE's names."""
    groups = {"Header": GADGET_COSMOLOGY | {"BoxSize": BOX} | header, "Units": GADGET_UNITS | {"UnitLength_in_cm": MPC}}
    return _hdf5(path, groups, Coordinates=X, Velocity=V / A**0.5)


def gadget4(path, h_in_units=True, integers=False, config=(), **parameters):
    scale = 1.0 if h_in_units else 1 / H
    hubble = {"Hubble": 100.0} if h_in_units else {"Hubble": 100 * H, "HubbleParam": 1.0}
    groups = {
        "Header": {"BoxSize": BOX * scale, "MassTable": np.multiply(MASSES, scale), "Git_commit": "unknown"},
        "Parameters": GADGET_COSMOLOGY | GADGET_UNITS | {"UnitLength_in_cm": MPC} | hubble | parameters,
        "Config": dict(config),
    }
    positions = {"IntCoordinates": (X / BOX * 2**64).astype("u8")} if integers else {"Coordinates": X * scale}
    return _hdf5(path, groups, Velocities=V / A**0.5, **positions)


def _binary(path, header, scale=1.0):
    with open(path, "wb") as file:
        for block in (header, (X * scale).tobytes(), (V / A**0.5).tobytes(), IDS.astype("u4").tobytes()):
            file.write(struct.pack("I", len(block)) + block + struct.pack("I", len(block)))
    return path


def gadget4_binary(path, types=6):
    numbers = (*COUNTS[:types], *COUNTS[:types], *MASSES[:types], A, 1 / A - 1, BOX, 1, 0, 0)
    return _binary(path, struct.pack(f"{2 * types}q{types}d3diqq", *numbers))


def gadget4_with_the_old_header(path, hubble=0.1 * H, little_h=1.0):
    """In kpc without h."""
    numbers = (*COUNTS, *np.divide(MASSES, H), A, 1 / A - 1, 0, 0, *COUNTS, 0, 1, 1e3 * BOX / H, OMEGA_M, LAMBDA)
    return _binary(path, struct.pack("6I6d2d2i6I2i5d", *numbers, little_h, hubble).ljust(256, b"\0"), 1e3 / H)


def illustris(path):
    """Type 3 are tracers, with IDs alone."""
    counts = [0, COUNT, 0, 7, 0, 0]
    header = {"BoxSize": 1e3 * BOX, "NumPart_ThisFile": counts, "NumPart_Total": counts, "Composition_vector_length": 0}
    tracers = {"PartType3/TracerID": np.arange(7), "PartType3/ParentID": np.arange(7)}
    groups = {"Header": GADGET_COSMOLOGY | GADGET_UNITS | header}
    return _hdf5(path, groups, Coordinates=1e3 * X, Velocities=V / A**0.5, **tracers)


def swift(path, snapshot=True, length=1.0, **cosmology):
    units = {"length in cgs (U_L)": length * MPC, "mass in cgs (U_M)": 1.98841e43, "time in cgs (U_t)": MPC / 1e5}
    groups = {
        "Header": {"BoxSize": [BOX / H / length] * 3, "MassTable": np.zeros(7)},
        "Units": {f"Unit {name}": [value] for name, value in units.items()},
    }
    if snapshot:
        groups["Header"] |= {"Code": np.bytes_("SWIFT"), "Time": [0.0022], "Scale-factor": [A]}
        densities = {"Omega_m": OMEGA_M - 0.002, "Omega_cdm": OMEGA_M - 0.052, "Omega_b": 0.05, "Omega_nu_0": 0.002}
        rest = {"Omega_lambda": LAMBDA, "Omega_k": 0.0, "h": H, "w_0": -1.0, "w_a": 0.0, "Cosmological run": 1}
        groups["Cosmology"] = {name: [value] for name, value in (densities | rest | cosmology).items()}
    return _hdf5(path, groups, Coordinates=X / H / length, Velocities=V / length, Masses=np.full(COUNT, MASS / H))


def music_for_swift(path):
    """It writes the redshift as Scale-factor."""
    with h5py.File(swift(path, snapshot=False), "r+") as file:
        file["Header"].attrs.update(GADGET_COSMOLOGY | {"Scale-factor": 1 / A - 1, "Music_levelmin": 2})
    return path


def mp_gadget(path, snapshot=True, peculiar=0, **header):
    stored = V if peculiar else A * V if snapshot else V / A**0.5
    entries = {"TotNumPart": COUNTS, "MassTable": MASSES, "Time": A, "BoxSize": 1e3 * BOX}
    entries |= {"CodeVersion": "5.0", "TimeIC": 0.01} if snapshot else {"Redshift": 1 / A - 1, "Seed": 1}
    entries |= GADGET_COSMOLOGY | GADGET_UNITS | {"UsePeculiarVelocity": peculiar}
    return _bigfile(path, entries | header, Position=1e3 * X, Velocity=stored)


def fastpm_c(path, **header):
    entries = {"TotNumPart": COUNTS, "MassTable": MASSES, "Time": A, "ScalingFactor": A, "BoxSize": BOX, "NC": 4}
    entries |= GADGET_COSMOLOGY | {"OmegaM": OMEGA_M, "Omega0": OMEGA_M - 0.005, "LibFastPMVersion": "1.0"}
    entries |= GADGET_UNITS | {"UnitLength_in_cm": MPC, "UsePeculiarVelocity": 1}
    return _bigfile(path, entries | header, Position=X, Velocity=V)


def early_fastpm_c(path):
    header = {"BoxSize": BOX, "ScalingFactor": A, "OmegaM": OMEGA_M, "NC": 4, "M0": MASS}
    return _bigfile(path, header, Position=X, Velocity=V)
