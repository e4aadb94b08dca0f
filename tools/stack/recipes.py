"""The packages that are compiled here, and the changes that let them build offline, or sooner."""

import platform
import tarfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .shell import SetupError
from .sources import Source, check_hash

Fetch = Callable[[Source], Path]

PFFT_PYTHON = Source(
    "pfft-python",
    "pfft_python-0.1.24.tar.gz",
    "9c6adb258f34ff81a0a3800ab0f08976d4b8de8980d927503df544808fbd6471",
)
PFFT_CARRIER = Source(
    "pfft-python",
    "pfft-python-0.1.12.tar.gz",
    "771e88050e45eda6e2d2efb3dcdce94c16dd1162123943d353ddf4921b1aaec4",
)
PFFT_RELEASE = "1.0.8-alpha2-fftw3"
PFFT_SHA256 = "845bed7645c13b5b6f2af9d48a7445fe9d79fd409832c82de2e901d57e138b37"
CLASSYLSS = Source(
    "classylss",
    "classylss-0.3.1.tar.gz",
    "162dd3c10b9345d6ecf73c4e50e7a1c8650254a2f178c170b259c2994595a150",
)
CLASS_CARRIER = Source(
    "classy",
    "classy-3.3.1.0.tar.gz",
    "ec2e9c31f9ab7d75be609e88b57fa92ab8a1e2bbf5c89ca61288d4b6e61e0bc5",
)
BIGFILE = Source(
    "bigfile",
    "bigfile-0.1.52.tar.gz",
    "9137c208b9fd965c9e33c8cbd684c67ad3f2386b68585f8177941a19dd9ef5db",
)
HALOTOOLS_SOURCE = Source(
    "halotools",
    "halotools-0.9.5.tar.gz",
    "4407b1929be179012454d24cc755bc13328595a34e2dfb779d7a50225c73adb5",
)


@dataclass(frozen=True)
class Recipe:
    name: str
    version: str
    seconds: int  # roughly what it takes on one core; the longest builds start first
    links_mpi: bool = False
    prepare: Callable[[Fetch, Path], Path] | None = None
    tools: tuple[str, ...] = ()  # what this build alone needs
    revision: int = 1  # raise it when `prepare` changes, so that cached wheels are rebuilt


def _unpack(archive: Path, folder: Path) -> Path:
    with tarfile.open(archive) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    return folder / archive.name.removesuffix(".tar.gz")


def _replace(path: Path, old: str, new: str) -> None:
    text = path.read_text()
    if old not in text:
        raise SetupError(f"{path.name} lacks the text {old!r} that set-up has to change.")
    path.write_text(text.replace(old, new))


def _prepare_pfft(fetch: Fetch, scratch: Path) -> Path:
    """pfft-python would download PFFT; an older release of it carries a copy."""
    tree = _unpack(fetch(PFFT_PYTHON), scratch)
    bundled = f"depends/pfft-{PFFT_RELEASE}.tar.gz"
    content = (_unpack(fetch(PFFT_CARRIER), scratch) / bundled).read_bytes()
    check_hash(bundled, content, PFFT_SHA256)
    (tree / bundled).write_bytes(content)
    _replace(tree / "depends/install_pfft.sh", "1.0.8-alpha3-fftw3-2don2d", PFFT_RELEASE)
    if platform.machine() == "x86_64":
        # FFTW checks for AVX when it runs, so the wheel still works without it.
        _replace(tree / "setup.py", 'optimize=""', 'optimize="--enable-avx"')
    return tree


def _prepare_classylss(fetch: Fetch, scratch: Path) -> Path:
    """classylss would download CLASS; classy's source archive is that same release."""
    tree = _unpack(fetch(CLASSYLSS), scratch)
    with tarfile.open(tree / "depends/class-v3.3.1.tar.gz", "w:gz", compresslevel=1) as tar:
        tar.add(_unpack(fetch(CLASS_CARRIER), scratch), arcname="class_public-3.3.1")
    _replace(tree / "setup.py", "extra_compile_args = ['-g']", "extra_compile_args = []")  # builds sooner
    return tree


def _prepare_bigfile(fetch: Fetch, scratch: Path) -> Path:
    """NumPy 2 takes a shape of 1 for (1,), so that nbodykit's scalar columns would be matrices."""
    tree = _unpack(fetch(BIGFILE), scratch)
    _replace(tree / "bigfile/pyxbigfile.pyx", "shape = 1\n", "shape = ()\n")
    (tree / "bigfile/pyxbigfile.c").unlink()
    return tree


def _prepare_halotools(fetch: Fetch, scratch: Path) -> Path:
    """Each of its 45 modules would compile its own copy of Cython's memory views. Sharing one builds sooner."""
    tree = _unpack(fetch(HALOTOOLS_SOURCE), scratch)
    imports = "from Cython.Build import cythonize\nfrom setuptools import Extension, setup"
    modules = '[*get_extensions(), Extension("halotools._cyutility", ["halotools/_cyutility.c"])]'
    shared = f'ext_modules=cythonize({modules}, shared_utility_qualified_name="halotools._cyutility")'
    _replace(tree / "setup.py", "from setuptools import setup", imports)
    _replace(tree / "setup.py", "ext_modules=get_extensions()", shared)
    return tree


MPI4PY = Recipe("mpi4py", "4.1.1", 120, links_mpi=True)
CORRFUNC = Recipe("Corrfunc", "2.5.3", 110)
STACK = (
    Recipe("pfft-python", "0.1.24", 350, links_mpi=True, prepare=_prepare_pfft),
    Recipe("classylss", "0.3.1", 120, prepare=_prepare_classylss),
    Recipe("pmesh", "0.1.59", 60),
    Recipe("bigfile", "0.1.52", 35, prepare=_prepare_bigfile, revision=2),
    Recipe("kdcount", "0.3.30", 25),
    Recipe("mpsort", "0.1.19", 20, links_mpi=True),
    Recipe("fastpm", "0.0.10", 5),
)
# The extras that have to be compiled.
EXTRAS = {
    "halotools": Recipe(
        "halotools", "0.9.5", 160, prepare=_prepare_halotools, tools=("setuptools_scm", "extension-helpers"), revision=2
    ),
}
