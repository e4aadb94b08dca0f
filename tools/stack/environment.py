"""The Python environment being filled, and the wheels built for it."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from .recipes import Recipe
from .shell import SetupError, run, say, succeeds
from .sources import fetch
from .system import Mpi

_DESCRIBE_ABI = (
    "import sysconfig, platform, numpy;"
    "print(sysconfig.get_config_var('SOABI'), *platform.libc_ver(), 'numpy' + numpy.__version__, sep='-')"
)


class Environment:
    def __init__(self, prefix: Path, mpi: Mpi, cache: Path) -> None:
        self.prefix, self.mpi, self.cache = prefix, mpi, cache
        self.python = prefix / "bin/python"
        self.stamp = prefix / ".fastpm_ext-complete"
        self._started = prefix / ".fastpm_ext-started"

    def begin(self) -> None:
        """Create the environment if need be, and clear what an interrupted run left half done."""
        interrupted = self._started.exists()
        occupied = self.prefix.exists() and any(self.prefix.iterdir())
        if occupied and not (interrupted or self.python.exists() or (self.prefix / "pyvenv.cfg").exists()):
            raise SetupError(f"{self.prefix} holds files but no Python environment. Name another folder.")
        self.prefix.mkdir(parents=True, exist_ok=True)
        self.stamp.unlink(missing_ok=True)
        if interrupted:
            say("continuing an interrupted set-up")
            # pip writes RECORD last, and takes a package without it for installed.
            for metadata in self.prefix.glob("lib/python*/site-packages/*.dist-info"):
                ours = metadata.stat().st_mtime >= self._started.stat().st_mtime
                if ours and not (metadata / "RECORD").exists():
                    shutil.rmtree(metadata)
        else:
            self._started.touch()
        if not succeeds(self.python, "--version"):
            say(f"creating {self.prefix}")
            run("creating the environment", sys.executable, "-m", "venv", "--without-pip", self.prefix)
        if not succeeds(self.python, "-m", "pip", "--version"):
            run("installing pip", self.python, "-m", "ensurepip", "--default-pip")

    def finish(self, fingerprint: str) -> None:
        self.stamp.write_text(fingerprint)
        self._started.unlink()

    def install(self, task: str, *arguments: str | Path) -> None:
        say(task)
        run(task, self.python, "-m", "pip", "install", "--no-compile", *arguments, env=self._variables())

    def extra_stamp(self, name: str) -> Path:
        return self.prefix / f".fastpm_ext-with-{name}"

    def remove_leftovers(self, package: str) -> None:
        """Kernels that an uninstalled copy compiled leave its folder behind, which Python would import instead."""
        for folder in self.prefix.glob(f"lib/python*/site-packages/{package}"):
            if all(file.parent.name == "__pycache__" for file in folder.rglob("*") if file.is_file()):
                shutil.rmtree(folder)

    def remove_bundled_mpi(self) -> None:
        if any(self.prefix.glob("lib/python*/site-packages/mpich-*.dist-info")):
            run("removing the MPICH wheel", self.python, "-m", "pip", "uninstall", "--yes", "mpich")

    def wheel(self, recipe: Recipe) -> Path:
        """The recipe's wheel from the cache, built first if it is not there."""
        abi = run("asking for Python's version", self.python, "-c", _DESCRIBE_ABI).strip()
        mpi = self.mpi.identity if recipe.links_mpi else "no-mpi"
        folder = self.cache / "wheels" / abi / mpi / f"{recipe.name}-{recipe.version}-r{recipe.revision}"
        if not any(folder.glob("*.whl")):
            self._build(recipe, folder)
        return next(folder.glob("*.whl"))

    def _build(self, recipe: Recipe, folder: Path) -> None:
        task = f"building {recipe.name} {recipe.version}"
        say(task)
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            what: str | Path = f"{recipe.name}=={recipe.version}"
            if recipe.prepare:
                what = recipe.prepare(lambda s: fetch(s, self.cache / "sources", self.python), scratch)
            variables = self._variables()
            if recipe.tools:
                # They plug into setuptools, so inside the environment they would take part in the other builds.
                self.install(f"fetching the tools for {recipe.name}", "--target", scratch / "tools", *recipe.tools)
                paths = [str(scratch / "tools"), variables.get("PYTHONPATH")]
                variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
            # pip's own cache would hand back a wheel linked to another MPI.
            options = ["--no-deps", "--no-build-isolation", "--no-cache-dir", "--no-binary", recipe.name]
            run(task, self.python, "-m", "pip", "wheel", *options, "-w", scratch, what, env=variables)
            built = next(scratch.glob("*.whl"))
            folder.mkdir(parents=True, exist_ok=True)
            Path(shutil.copy(built, folder / "partial")).replace(folder / built.name)
        say(f"built {recipe.name}")

    def _variables(self) -> dict[str, str]:
        variables = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
        variables["PATH"] = f"{self.prefix / 'bin'}{os.pathsep}{variables['PATH']}"
        variables["MPICC"] = str(self.mpi.compiler)
        variables["CFLAGS"] = f"-O2 -g0 {variables.get('CFLAGS', '')}"
        # Only classylss's glue code is C++ built this way; CLASS itself has its own flags.
        variables["CXXFLAGS"] = f"-O1 -g0 {variables.get('CXXFLAGS', '')}"
        if self.mpi.bundled and sys.platform == "linux":
            # A cached wheel must find the MPICH of whichever environment it lands in.
            variables["LDFLAGS"] = f"-Wl,-rpath,$ORIGIN/../../.. {variables.get('LDFLAGS', '')}"
        return variables
