"""Find, download and verify the study files that mdlmiss does not redistribute."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from mdlmiss.errors import MdlmissError

HOST = "https://raw.githubusercontent.com"


class OriginalNotFound(MdlmissError):
    """A study's file is not on this machine, and no download was asked for."""


@dataclass(frozen=True)
class Source:
    """A file at a fixed commit of a GitHub repository."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def filename(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def url(self) -> str:
        return f"{HOST}/{self.repository}/{self.commit}/{self.path}"


def _nhanes(filename: str, sha256: str) -> Source:
    commit = "b67cff02c33744dff7eb7400c7d42bbc4011ca31"
    return Source("andrew-leroux/rnhanesdata", commit, f"inst/extdat/covar/{filename}", sha256)


SOURCES: Mapping[str, tuple[Source, ...]] = {
    "bsi": (
        Source(
            "LotteVanUtrecht/case-study-bsi",
            "2402632ca79caf79785247fb25c7e859273be59e",
            "bsitotal.sas7bdat",
            "3c7b90caf6ef6d5b3e377d6b4662f004fbc7a30aa186960d45adc8efd6602627",
        ),
    ),
    "gallstone": (
        Source(
            "cran/LMMstar",
            "e933cf14464cfb40272dad0a8d10b3b6fd7f5bca",
            "inst/dataTXT/ncgs.txt",
            "e56f2f2ac38a8cf96ca3fcb03cd88664e00ddb628016c95e53650f60605527c3",
        ),
    ),
    "kenya": (
        Source(
            "Kyle-Macaskill/Honours-VSPGLM",
            "5f75f2ea26bc5c65468a0069c3dea646fff4b95a",
            "MATLAB-files/examples/cognitive_v3.csv",
            "4a840926993a6a606758ebfa4a29e9b91fb689476055a6a9dbeb6aeb7a91b234",
        ),
    ),
    "nhanes": (
        _nhanes("DEMO_C.XPT", "2a2fdb88263337bfa06f0516bfb419631595f0a0ee88fb96069bed13d1857c6f"),
        _nhanes("BPX_C.XPT", "4df5a7dbd9e3b882b34ad516e80d09abbd0688a46d011711e7f9cdecf53ece36"),
        _nhanes("BMX_C.XPT", "b3d3e431b5964ea8b5807035044322fcf32f3878d814d4a844204e51c793f090"),
        _nhanes("ALQ_C.XPT", "e223a963ad4470e1a2e0dd1561b55a3fa91781dab3b46f5017f9eb1f62d0ced9"),
    ),
}


def locate(name: str, download: bool) -> list[Path]:
    """Return the verified files of a study, in the order of `SOURCES`."""
    found = {source: _find(source, download) for source in SOURCES[name]}
    absent = [source for source, path in found.items() if path is None]
    if absent and not download:
        raise OriginalNotFound(_how_to_get(name, absent))
    return [path or _download(name, source) for source, path in found.items()]


def _data_folder() -> Path | None:
    folder = os.environ.get("MDLMISS_DATA")
    return Path(folder).expanduser() if folder else None


def _cache_folder() -> Path:
    if folder := os.environ.get("MDLMISS_CACHE"):
        return Path(folder).expanduser()
    import pooch

    return Path(pooch.os_cache("mdlmiss"))


def _is_intact(path: Path, source: Source) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == source.sha256
    except OSError as error:
        raise MdlmissError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error


def _find(source: Source, download: bool) -> Path | None:
    """Look in MDLMISS_DATA, then the cache. Only a file in the cache is ever replaced."""
    folder = _data_folder()
    if folder and os.path.isfile(path := folder / source.filename):
        if _is_intact(path, source):
            return path
        raise MdlmissError(
            f"{path} fails its checksum (expected SHA-256 {source.sha256}): it is damaged, edited or another "
            f"version. Replace it with {source.url}, or remove it and pass download=True."
        )
    if os.path.isfile(path := _cache_folder() / source.filename):
        if _is_intact(path, source):
            return path
        if not download:
            raise MdlmissError(f"The cached {path} fails its checksum. Pass download=True to fetch it again.")
    return None


def _download(name: str, source: Source) -> Path:
    import pooch

    cache = _cache_folder()
    try:
        return Path(pooch.retrieve(source.url, f"sha256:{source.sha256}", fname=source.filename, path=cache))
    except OSError as error:  # the errors of requests are OSErrors too
        raise MdlmissError(
            f"Could not download {source.url} to {cache}: {error}. Try again, or save the file by hand in "
            f"the folder that MDLMISS_DATA names. The simulated stand-in '{name}-sim' needs no download."
        ) from error
    except ValueError as error:
        raise MdlmissError(
            f"The download from {source.url} fails its checksum and was discarded. A proxy may have sent a "
            f"page of its own: try another network, or use the simulated stand-in '{name}-sim'."
        ) from error


def _how_to_get(name: str, absent: list[Source]) -> str:
    folder = _data_folder()
    searched = f"MDLMISS_DATA ({folder or 'not set'}) or the cache ({_cache_folder()})"
    return (
        f"'{name}' is not distributed with mdlmiss, and {', '.join(source.filename for source in absent)} "
        f"could not be found in {searched}. Call mdlmiss.datasets.load('{name}', download=True), or save "
        f"{' and '.join(source.url for source in absent)} in a folder and set MDLMISS_DATA to it. "
        f"The simulated stand-in '{name}-sim' has the same columns and needs no download."
    )
