"""What the heading of a P(k) table says: which columns to take, and of which time they are."""

import re

from ..time.stages import same_time

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_K_NAME = re.compile(r"(k|kh|k[/_].*|wave_?numbers?)$", re.IGNORECASE)
_P_NAME = re.compile(r"(pk?(\d*|[_-].*|z.*|lin.*|nl|m+|matter|cb|cdm|tot.*)|.*power.*|.*spectrum)$", re.IGNORECASE)
_NOT_LINEAR_POWER = re.compile(r"non_?-?lin|(?<![a-z])nl|knl|halofit|hmcode|err|ratio|boost|/", re.IGNORECASE)
_OTHER_QUANTITY = re.compile(r"transfer[ _]function|dimensionless|(Delta|Δ)\s*(\^|\*\*)?\s*[2²]|k\s*(\^|\*\*)\s*3")
_REDSHIFT = re.compile(
    rf"(?:(?<![\w/])z\s*[=:]|\bredshift(?:\s+z)?\s*(?:[=:]|of|is)?|\bat\s+z)\s*{_NUMBER}(,\s?\d+\.?\d*(?![\w^.]))?",
    re.I,
)
_SCALE_FACTOR = re.compile(
    rf"(?:(?<![\w/])a\s*[=:]|\b[Ss]cale[ _-]factor(?:\s+a)?\s*(?:[=:]|of|is)?)\s*{_NUMBER}(,\s?\d+\.?\d*(?![\w^.]))?"
)
# The last of these before a time, within its clause, says what the time is of.
_SUBJECT = re.compile(
    r"(?P<table>power|spectrum|\bpk?\b)|(?P<start>start|initial|\bics?\b|lpt)"
    r"|(?P<other>sigma|σ|\bs_?8|normali[sz]|\bfrom\b|reio|drag|equality|recomb|decoupl|pivot|growth|omega|max|\bw\b)",
    re.IGNORECASE,
)
ASK_FOR_COLUMNS = (
    "If it does hold the linear P(k), give the columns, counted from 0 (initial.power_columns in a config)."
)
ASK_FOR_REDSHIFT = "State the table's own as redshift (initial.power_redshift in a config)."


def labels(line: str) -> str:
    """A row of names, without its comment sign and its units. A time in brackets stays, as in "P_z49"."""
    timed = re.sub(rf"\s*[(\[][^()\[\]]*?\bz\s*=\s*{_NUMBER}\s*[)\]]", r"_z\1", line.lstrip("#%!/ "))
    return re.sub(r"\s*(\[.*?\]|\(.*?\))\S*?(?=[\s,;\"]|$|_z)|\b\d+:", "", timed)


def names_k_and_power(names: list[str]) -> bool:
    return any(map(_K_NAME.match, names)) and any(map(_P_NAME.match, names))


def choose_columns(
    path: object, heading: list[str], rows_of_names: list[list[str]], width: int, redshift: float | None
) -> tuple[int, int]:
    names = column_names(rows_of_names, width)
    if not names:
        if found := _OTHER_QUANTITY.search(
            " ".join(line for line in heading if not re.search("(?i)power.*transfer", line))
        ):
            raise ValueError(f"The heading of {path} speaks of {found[0]!r}, not of P(k). {ASK_FOR_COLUMNS}")
        if width in (7, 13):
            raise ValueError(f"{path} has {width} unnamed columns, as CAMB's transfer functions do. {ASK_FOR_COLUMNS}")
        return 0, 1
    spectra = [i for i, name in enumerate(names) if _P_NAME.match(name) and not _NOT_LINEAR_POWER.search(name)]
    if not spectra:
        raise ValueError(f"{path} has the columns {', '.join(names)}, and none is the linear P(k). {ASK_FOR_COLUMNS}")
    times = {i: z for i in spectra if (z := time_in_name(names[i])) is not None}
    if len(times) == len(spectra):
        spectra = [i for i in spectra if same_redshift(times[i], redshift or 0)] or spectra
    for preferred in ("(?i)lin", "(?i)^pk?$"):
        spectra = [i for i in spectra if re.search(preferred, names[i])] or spectra
    if len(spectra) > 1:
        raise ValueError(
            f"{path} holds several spectra: {', '.join(names[i] for i in spectra)}. Choose one by its redshift, "
            "or by the columns, counted from 0 (initial.power_redshift or initial.power_columns in a config)."
        )
    return next(i for i, name in enumerate(names) if _K_NAME.match(name)), spectra[0]


def column_names(rows_of_names: list[list[str]], width: int) -> list[str]:
    """The last row that names every column, k among them."""
    fitting = [names for names in rows_of_names if len(names) == width and any(map(_K_NAME.match, names))]
    return fitting[-1] if fitting else []


def same_redshift(first: float, second: float) -> bool:
    """Equal but for rounding."""
    return same_time(1 + first, 1 + second)


def time_in_name(name: str) -> float | None:
    """The redshift in a column's name, such as P_z49."""
    found = re.search(r"z[=_]?(\d+(?:[.p]\d*)?(?:e[-+]?\d+)?)", name)
    return float(found[1].replace("p", ".")) if found else None


def stated_redshift(path: object, heading: list[str]) -> float | None:
    """The redshift of the spectrum itself, as against that of σ8, of a simulation's start, and the like."""
    found: dict[str, list[float]] = {"table": [], "start": [], "other": []}
    for line in heading:
        for pattern in (_REDSHIFT, _SCALE_FACTOR):
            for match in pattern.finditer(line):
                clause = re.split(r";|,\s", line[: match.start()])[-1]
                subject = [word.lastgroup or "" for word in _SUBJECT.finditer(clause)] or ["table"]
                value = float(match[1])
                if subject[-1] == "table" and match[2]:
                    raise ValueError(f"The heading of {path} lists several times: {line.strip()!r}. {ASK_FOR_REDSHIFT}")
                if pattern is _REDSHIFT or value > 0:
                    found[subject[-1]].append(value if pattern is _REDSHIFT else 1 / value - 1)
    times = found["table"]
    if times and max(times) - min(times) < 2e-3 * (1 + max(times)) and times[0] > -1:
        return times[0]
    if times or found["start"]:
        listing = " and ".join(f"z = {z:g}" for z in dict.fromkeys(times or found["start"]))
        raise ValueError(
            f"The heading of {path} mentions {listing}, but does not settle P(k)'s time. {ASK_FOR_REDSHIFT}"
        )
    return None


def check_units(path: object, heading: list[str]) -> None:
    text = " ".join(heading)
    per_mpc = re.search(r"1\s*/\s*Mpc|Mpc\s*(\^|\*\*)\s*[{(]?-1", text)
    if per_mpc and not re.search(r"h\s*[/*]?\s*Mpc|Mpc\s*/\s*h|h\s*\^\s*[{(]?-\d\S*\s*Mpc", text):
        raise ValueError(f"The header of {path} gives k in 1/Mpc. Convert to h/Mpc and (Mpc/h)³.")
