"""Tell a file's format from its first bytes, or else from its extension."""

from mdlmiss.errors import MdlmissError

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_EXTENSIONS = {
    ".parquet": "Parquet",
    ".dta": "Stata",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".por": "SPSS portable",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
_REFUSED_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as xlsx, with no password",
    b"\x1f\x8b": "a compressed file. Unpack it first",
    b"%PDF": "a PDF. Export the table as CSV or xlsx",
}
_REFUSED_EXTENSIONS = {
    **dict.fromkeys([".rds", ".rda", ".rdata"], "an R data file. Export it with write.csv()"),
    **dict.fromkeys([".ods", ".numbers", ".xlsb"], "a kind of workbook that is not read. Save it as xlsx"),
    **dict.fromkeys([".zip", ".7z", ".bz2", ".xz"], "a compressed file. Unpack it first"),
}


def identify(start: bytes, extension: str) -> str:
    """Return "text", "xlsx", or the name of a statistical format."""
    if not start:
        raise MdlmissError("the file is empty. Save or export the table again.")
    extension = extension.lower()
    refusals = (why for signature, why in _REFUSED_SIGNATURES.items() if start.startswith(signature))
    if refusal := _REFUSED_EXTENSIONS.get(extension) or next(refusals, None):
        raise MdlmissError(f"this is {refusal}.")
    kinds = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    return next(kinds, _EXTENSIONS.get(extension, "text"))
