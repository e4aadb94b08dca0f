"""Fill a Python environment with MPI, pmesh, nbodykit, classylss and fastpm."""

import argparse
import fcntl
import hashlib
import os
import re
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("fastpm_ext needs Python 3.11 or newer. Name one with: make setup PYTHON=python3.11")

import tomllib

from stack import recipes, system
from stack.environment import Environment
from stack.recipes import Recipe
from stack.shell import SetupError, run, say

CHECKOUT = Path(__file__).resolve().parent.parent
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
BUILD_TOOLS = ("setuptools>=77", "wheel", "cython>=3.1")
# nbodykit goes in without its dependencies, because pip would insist on Corrfunc.
NBODYKIT = "nbodykit==0.3.16"
NBODYKIT_NEEDS = ("astropy", "cachey", "dask[array]", "mcfit", "numexpr", "pandas", "six", "sympy")
CORRFUNC_NEEDS = ("future", "wurlitzer")
# Whatever links to MPI is put in afresh, since the environment may have been filled for another one.
AFRESH = ("--no-deps", "--force-reinstall")
WITHOUT_CORRFUNC = (
    "going on without Corrfunc, which needs GSL. nbodykit's pair counts and two-point correlation functions "
    "will not run; all of fastpm_ext will. Give pip --no-deps when you install fastpm_ext in this "
    "environment, or install GSL and run set-up again."
)


def ready_made_requirements(develop: bool) -> list[str]:
    wanted = PROJECT["dependencies"] + (PROJECT["optional-dependencies"]["dev"] if develop else [])
    handled = {"nbodykit", "mpi4py", *(recipe.name for recipe in recipes.STACK)}
    return [line for line in wanted if re.split(r"[<>=\[]", line)[0] not in handled]


def fingerprint(environment: Environment, develop: bool) -> str:
    inputs = [CHECKOUT / "pyproject.toml", Path(__file__), *sorted((CHECKOUT / "tools/stack").glob("*.py"))]
    facts = (environment.prefix, environment.mpi.identity, system.has_gsl(), develop and CHECKOUT)
    return hashlib.sha256(repr(facts).encode() + b"".join(path.read_bytes() for path in inputs)).hexdigest()


def install_ready_made(environment: Environment, develop: bool) -> None:
    mpi = environment.mpi
    say("no MPI on PATH: using the MPICH wheel" if mpi.bundled else f"using your MPI, {mpi.compiler}")
    ready_made = [*BUILD_TOOLS, *NBODYKIT_NEEDS, *CORRFUNC_NEEDS, *ready_made_requirements(develop)]
    if mpi.bundled:
        ready_made.append(system.MPICH_WHEEL)
    else:
        environment.remove_bundled_mpi()
    environment.install("installing NumPy, SciPy, numba and other ready-made packages", *ready_made)
    mpi4py = f"mpi4py=={recipes.MPI4PY.version}" if mpi.bundled else environment.wheel(recipes.MPI4PY)
    environment.install("installing mpi4py", *AFRESH, mpi4py)


def build_side_by_side(
    environment: Environment, needed: list[Recipe], optional: list[Recipe]
) -> dict[Recipe, Future[Path]]:
    """Returns when all have ended. They import from the environment, so nothing may be installed there meanwhile."""
    # With the short builds last, the cores finish together.
    queue = sorted([*needed, *optional], key=lambda recipe: -recipe.seconds)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        builds = {recipe: pool.submit(environment.wheel, recipe) for recipe in queue}
        try:
            for recipe in needed:
                builds[recipe].result()
        except BaseException:
            pool.shutdown(cancel_futures=True)
            raise
    return builds


def fill(environment: Environment, develop: bool, install_gsl: bool, extras: list[str]) -> None:
    """Install the stack, and leave the wheels of `extras` in the cache."""
    system.require_compilers()
    environment.begin()
    with ThreadPoolExecutor(1) as beside:
        gsl = beside.submit(system.ensure_gsl if install_gsl else system.has_gsl)
        install_ready_made(environment, develop)
    needed = list(recipes.STACK)
    if gsl.result():
        needed.append(recipes.CORRFUNC)
    else:
        say(WITHOUT_CORRFUNC)
    optional = [recipe for name, recipe in recipes.EXTRAS.items() if name in extras]
    builds = build_side_by_side(environment, needed, optional)
    wheels = [builds[recipe].result() for recipe in needed]
    environment.install("installing the compiled packages and nbodykit", *AFRESH, *wheels, NBODYKIT)
    if develop:
        environment.install("installing fastpm_ext", "--no-deps", "--no-build-isolation", "-e", CHECKOUT)
        environment.remove_leftovers("fastpm_ext")
    run("checking the imports", environment.python, "-c", "import nbodykit.lab, fastpm.core, ducc0, numba")
    environment.finish(fingerprint(environment, develop))
    for recipe in optional:
        builds[recipe].result()  # an extra's failure is told only now, so that it leaves a working environment


def add_extra(environment: Environment, name: str) -> None:
    wanted: list[str | Path] = [*PROJECT["optional-dependencies"][name]]
    if name in recipes.EXTRAS:
        wanted = [environment.wheel(recipes.EXTRAS[name])]
    # Naming NumPy keeps pip from replacing the one that the stack was compiled for.
    numpy = [line for line in PROJECT["dependencies"] if line.startswith("numpy")]
    environment.install(f"installing {name}", *wanted, *numpy)
    environment.extra_stamp(name).write_text(environment.stamp.read_text())


def main() -> None:
    default_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fastpm_ext"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", type=Path, required=True, help="a venv or conda prefix; created if absent")
    parser.add_argument("--develop", action="store_true", help="add this checkout and the test tools")
    parser.add_argument(
        "--with",
        dest="extras",
        action="append",
        default=[],
        choices=("halotools", "readers"),
        help="add halotools, for halos.populate and halos.save, or the snapshot readers that the tests try",
    )
    parser.add_argument("--no-system-packages", action="store_true", help="never call apt-get for GSL")
    parser.add_argument("--cache", type=Path, default=default_cache, help="where built wheels are kept")
    options = parser.parse_args()
    prefix, cache = options.env.expanduser().resolve(), options.cache.expanduser().resolve()

    environment = Environment(prefix, system.choose_mpi(prefix), cache)

    def is_current(stamp: Path) -> bool:
        expected = fingerprint(environment, options.develop)
        return stamp.exists() and stamp.read_text() == expected and environment.python.exists()

    if not all(map(is_current, (environment.stamp, *map(environment.extra_stamp, options.extras)))):
        cache.mkdir(parents=True, exist_ok=True)
        with open(cache / "lock", "w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                say("waiting for another set-up that uses the same cache")
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not is_current(environment.stamp):
                fill(environment, options.develop, not options.no_system_packages, options.extras)
            for name in options.extras:
                if not is_current(environment.extra_stamp(name)):
                    add_extra(environment, name)
    say(f"{prefix} is ready")


if __name__ == "__main__":
    try:
        main()
    except (SetupError, OSError) as error:
        sys.exit(f"setup: {error}")
    except KeyboardInterrupt:
        sys.exit("setup: interrupted. Run it again to continue.")
