"""Time fastpm_ext beside fastpm, and print ratios from this one run. Leave the machine otherwise idle."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import numpy as np

from fastpm_ext.cli.tables import format_table

parser = argparse.ArgumentParser(description=__doc__)
PARTS = ["step", "start", "memory", "accuracy", "pairs", "halos", "lightcone", "gradients"]
parser.add_argument("parts", nargs="*", default=PARTS, help=f"default: all of {PARTS}")
parser.add_argument("--rounds", type=int, default=3, help="timings are medians over this many rounds")
parser.add_argument("--side", type=int, default=128, help="particles along a side")
flags = parser.parse_args()
rows = []


def measure(case, ranks=1, cores=2, script="cases.py", **options):
    """The cores serve as threads, or as ranks."""
    options = {"side": flags.side} | options
    command = [sys.executable, Path(__file__).with_name(script), case, json.dumps(options)]
    command = ["mpiexec", "-n", str(ranks), *command] if ranks > 1 else command
    threads = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), str(cores // ranks))
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | threads).stdout
    result = output.splitlines()[-1]
    print(f"{case} {options} on {ranks} rank(s): {result}", file=sys.stderr, flush=True)
    return json.loads(result)


def speedup(label, ours, theirs, target=None, sound=True):
    verdict = f"≥ {target}×: {'met' if sound and theirs / ours >= target else 'MISSED'}" if target else ""
    rows.append((label, f"{ours:.3f} s", f"{theirs:.3f} s", f"{theirs / ours:.1f}× faster", verdict))


def cost(label, ours, base, target=None):
    verdict = f"≤ {target}×: {'met' if ours / base <= target else 'MISSED'}" if target else ""
    rows.append((label, f"{ours:.3f} s", f"{base:.3f} s", f"{ours / base:.2f}× the time", verdict))


def step():
    cases = {
        "f4": lambda: measure("step", code="ours"),
        "fastpm f4": lambda: measure("step", 2, code="fastpm"),
        "ranks": lambda: measure("step", 2, code="ours"),
        "floor": lambda: measure("fft_floor"),
        "shuffled": lambda: measure("step", code="ours", shuffled=True),
        "tsc": lambda: measure("step", code="ours", window="tsc"),
        "interlaced": lambda: measure("step", code="ours", interlace=True),
        "large": lambda: measure("step", code="ours", side=2 * flags.side),
        "f8": lambda: measure("step", code="ours", dtype="f8"),
        "fastpm f8": lambda: measure("step", 2, code="fastpm", dtype="f8"),
    }
    others = [name for name in ("pysco", "jaxpm") if find_spec(name)]
    cases |= {name: lambda name=name: measure("other_code", name=name) for name in others}
    # Taking turns spreads any slow spell of the machine over all cases.
    rounds = [{name: case() for name, case in cases.items()} for _ in range(flags.rounds)]
    t = {name: median(timings[name] for timings in rounds) for name in cases}
    speedup("step, float32, 2 threads / fastpm", t["f4"], t["fastpm f4"], 10)
    cost("step, float32 / ducc0's pair of FFTs", t["f4"], t["floor"], 2.5)
    speedup("step, float64, 2 threads / fastpm", t["f8"], t["fastpm f8"], 7)
    speedup("step, float32, 2 ranks / fastpm", t["ranks"], t["fastpm f4"], 3.5)
    cost("step, 2 ranks / 2 threads", t["ranks"], t["f4"], 1.3)
    cost("TSC / our CIC step", t["tsc"], t["f4"], 2.2)
    cost("interlaced CIC / our CIC step", t["interlaced"], t["f4"], 2.2)
    cost("shuffled / ordered particles", t["shuffled"], t["f4"], 1.3)
    cost(f"{2 * flags.side}³ / {flags.side}³ particles", t["large"], t["f4"], 10)
    for name in others:
        speedup(f"step, float32 / {name}", t["f4"], t[name])


def start():
    ours, theirs = measure("initial_conditions", code="ours"), measure("initial_conditions", 2, code="fastpm")
    speedup("white noise to 2LPT / fastpm", ours[0], theirs[0], 4)
    speedup("the same, with drawing the noise / fastpm", sum(ours), sum(theirs))


def memory():
    for label, options, limit in (
        ("fastpm's LPT", {}, 100),
        ("spectral LPT", {"spectral": True}, 100),
        ("with pairs", {"spectral": True, "softening": 0.3, "substeps": 3, "nesting": 0.3}, 130),
    ):
        whole, added = measure("memory", side=2 * flags.side, **options)
        verdict = f"≤ {limit}: {'met' if whole <= limit else 'MISSED'}"
        rows.append((f"peak bytes a particle, {label}", f"{whole:.1f}", "", f"{added:.1f} without libraries", verdict))


def accuracy():
    for z in (9, 127):
        with tempfile.TemporaryDirectory() as folder:
            shared = {"folder": folder, "a_start": 1 / (1 + z)}
            steps = measure("fewest_steps", **shared)
            runs = {
                name: measure("whole_run", ranks, code=code, stepper=name, steps=steps[name], **shared)
                for name, code, ranks in (
                    ("bullfrog", "ours", 1),
                    ("fastpm-kdk", "fastpm", 2),
                    ("plan", "ours", 1),
                )
            }
        labels = {name: f"{steps[name]} steps, T {T:.2%}, 1 - r {r:.2%}" for name, (_, r, T) in runs.items()}
        for name in ("bullfrog", "plan"):
            label = f"z = {z} to 0, {name} ({labels[name]}) / fastpm ({labels['fastpm-kdk']})"
            speedup(label, runs[name][0], runs["fastpm-kdk"][0], 20, sound=runs[name][2] <= 0.01)
        rows.append(("calibrating that plan, once", f"{steps['calibration']:.0f} s", "", "", ""))


def pairs():
    small = flags.side // 2
    changes = {"base": {}, "alone": {"cores": 1}, "ranks": {"ranks": 2}, "large": {"side": flags.side}}
    for preset, more in (("halos", {"fine": {"spacing": 25 / 256, "a_start": 0.0125}}), ("nbody", {})):
        case = partial(measure, "pairs", script="product_cases.py", side=small, preset=preset)
        rounds = [{name: case(**options) for name, options in (changes | more).items()} for _ in range(flags.rounds)]
        parts = {"run": f"the preset {preset}"} | (
            {"force": "a pair force at z = 0", "halos": "find_halos"} if more else {}
        )
        for key, what in parts.items():
            t, is_run = {name: median(each[name][key] for each in rounds) for name in rounds[0]}, key == "run"
            speedup(f"{what}, {small}³, 2 threads / 1", t["base"], t["alone"], 1.7 * is_run)
            cost(f"{what}, 2 ranks / 2 threads", t["ranks"], t["base"])
            cost(f"{what}, {flags.side}³ / {small}³", t["large"], t["base"], 9 * is_run)
            if more:
                cost(f"{what}, at Camels' / Quijote's resolution", t["fine"], t["base"])
        if more:
            rows.append(("steps at Camels' / Quijote's", *(rounds[0][at]["steps"] for at in ("fine", "base")), "", ""))


def halos():
    products = partial(measure, script="product_cases.py")
    alone, threaded = products("analyses", cores=1), products("analyses", theirs=False)
    for name, (ours, theirs) in alone.items():
        speedup(f"{name}, one core / nbodykit", ours, theirs, 15 if name == "halos" else 5)
    speedup("halos, 2 threads / 1", threaded["halos"][0], alone["halos"][0])
    ours, theirs = products("mock", code="ours"), products("mock", 2, code="fastpm")
    speedup("seed to halo multipoles / fastpm with nbodykit", ours, theirs, 12)


def lightcone():
    for size, z_max in ((250.0, 0.042), (2000.0, 0.36)):
        plain, with_maps = measure("lightcone", script="product_cases.py", size=size, z_max=z_max)
        cost(f"a run in {size:g} Mpc/h with maps to z = {z_max} / without", with_maps, plain, 1.25)


def gradients():
    changes = {
        "float32": {},
        "one thread": {"cores": 1},
        "2 ranks": {"ranks": 2},
        "float64": {"dtype": "f8"},
        "B = 1": {"B": 1},
        "TSC": {"window": "tsc"},
        "with Ω_m": {"parameters": ["Omega_m"]},
    }
    if find_spec("jaxpm"):
        changes |= {"JaxPM": {"code": "jaxpm"}, "JaxPM, B = 1": {"code": "jaxpm", "B": 1}}
    with tempfile.TemporaryDirectory() as folder:
        case = partial(measure, script="gradient_cases.py", folder=folder)
        case("prepare")
        for label, options in changes.items():
            run = partial(case, "gradient", **options)
            turns = range(1 if "code" in options else flags.rounds)
            name = None if "ranks" in options else label
            plain, both = np.median([[run(with_gradient=False), run(with_gradient=True, name=name)] for _ in turns], 0)
            is_ours = "code" not in options
            cost(f"a run with its gradient / without, {label}", both[0], plain[0], 4 * is_ours)
            verdict = f"≤ 2.5×: {'met' if both[1] <= 2.5 * plain[1] else 'MISSED'}" * is_ours
            rows.append(
                ("  its bytes a particle", f"{both[1]:.0f}", f"{plain[1]:.0f}", f"{both[1] / plain[1]:.2f}×", verdict)
            )
        double = np.load(f"{folder}/float64.npy")
        for label in {"float32", "JaxPM"} & set(changes):
            error = np.linalg.norm(np.load(f"{folder}/{label}.npy") - double) / np.linalg.norm(double)
            rows.append((f"the gradient's distance from float64's, {label}", f"{error:.3%}", "", "", ""))
        for window in ("cic", "tsc"):
            error = case("single_precision", window=window)
            verdict = f"≤ 1%: {'met' if error <= 0.01 else 'MISSED'}"
            rows.append((f"the same for float32 and a loss of the density, {window}", f"{error:.3%}", "", "", verdict))


for part in flags.parts:
    if part not in PARTS:
        parser.error(f"choose from {PARTS}")
    globals()[part]()
print(format_table(("case / compared with", "ours", "compared", "ratio", "target"), rows))
