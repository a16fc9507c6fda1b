"""Tell a file's format from its first bytes, or else from its extension, and open it unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mdlmiss.errors import MdlmissError

WORKBOOKS = {"xlsx", "xls", "ods"}

_START = 512
_PACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SIGNATURES = {
    rb"PK\x03\x04.*opendocument\.spreadsheet": "ods",
    rb"PK\x03\x04": "xlsx",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1\x15": "Parquet",
    rb"<stata_dta>": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"\0{12}\xc2\xea\x81\x60": "SAS",
    rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n": "rds",
}
_EXTENSIONS = {
    ".parquet": "Parquet",
    ".dta": "Stata",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".por": "SPSS portable",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".rds": "rds",
}
_REFUSED_SIGNATURES = {
    rb"%PDF": "a PDF. Export the table as CSV or xlsx",
    rb"RD[ABX][23]\r?\n": "an R workspace. Save the table alone with saveRDS()",
    rb".{257}ustar(\0|  \0)": "a tar archive. Unpack it first",
}
_REFUSED_EXTENSIONS = {
    **dict.fromkeys([".numbers", ".xlsb"], "a kind of workbook that is not read. Save it as xlsx"),
    **dict.fromkeys([".zip", ".7z", ".zst"], "a compressed file of a kind that is not read. Unpack it first"),
}


@contextmanager
def opened(file: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the format ("text", a workbook's, or a statistical package's) and the content."""
    with file.open("rb") as source:
        stream: IO[bytes] = source if source.seekable() else io.BytesIO(source.read())  # a pipe
        start = stream.read(_START)
        unpack = next((unpack for signature, unpack in _PACKERS.items() if re.match(signature, start)), None)
        stream.seek(0)
        if unpack is None:
            yield _identify(start, file.suffix), stream
            return
        try:
            with unpack(stream) as content:
                kind = _identify(content.read(_START), Path(file.stem).suffix)
                if kind not in {"text", "rds", *WORKBOOKS}:
                    raise MdlmissError(f"this is a compressed {kind} file. Unpack it first.")
                content.seek(0)
                yield kind, content
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise MdlmissError(f"this compressed file may be damaged ({error}). Copy or export it again.") from None


def _identify(start: bytes, extension: str) -> str:
    if not start:
        raise MdlmissError("the file is empty. Save or export the table again.")
    extension = extension.lower()
    refusals = (why for signature, why in _REFUSED_SIGNATURES.items() if re.match(signature, start, re.DOTALL))
    if refusal := _REFUSED_EXTENSIONS.get(extension) or next(refusals, None):
        raise MdlmissError(f"this is {refusal}.")
    kinds = (kind for signature, kind in _SIGNATURES.items() if re.match(signature, start, re.DOTALL))
    kind = next(kinds, _EXTENSIONS.get(extension, "text"))
    return "ods" if kind == "xlsx" and extension == ".ods" else kind
