"""Strip an xlsx workbook of the decoration that openpyxl would warn about.

Its warnings concern what it could not save again. Silencing them would change the warning filters, which all
threads share.
"""

import io
import re
import zipfile

_AFTER_CELLS = re.compile(rb"</(\w+:|)sheetData>|<(\w+:|)sheetData\s*/>")
_MERGED = re.compile(rb"<(\w+:|)mergeCells[\s>].*</\1mergeCells>", re.DOTALL)
_NAMES = re.compile(rb"<(\w+:|)definedNames\s*>.*</\1definedNames>", re.DOTALL)
_UNNEEDED = re.compile(r"/worksheets/_rels/|^docProps/custom")
_DEFAULT_STYLE = {
    b"fonts": b"<font/>",
    b"fills": b"<fill><patternFill/></fill>",
    b"borders": b"<border/>",
    b"cellXfs": b"<xf/>",
    b"cellStyleXfs": b"<xf/>",
    b"cellStyles": b'<cellStyle name="Normal" xfId="0"/>',
}


def values_only(raw: bytes) -> bytes:
    """Return the workbook with its cells, number formats and merged cells, and with a default style."""
    stripped = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(stripped, "w") as target:
        for name in dict.fromkeys(source.namelist()):
            if "/chartsheets/_rels/" in name:
                target.writestr(name, b"<Relationships/>")
            elif not _UNNEEDED.search(name):
                target.writestr(name, _strip(name, source.read(name)))
    return stripped.getvalue()


def _strip(name: str, part: bytes) -> bytes:
    if name.endswith("/workbook.xml"):
        return _NAMES.sub(b"", part)
    if name.endswith("/styles.xml") and b"styleSheet>" in part:
        absent = [tag for tag in _DEFAULT_STYLE if not re.search(rb"[<:]%s\b[^>]*(?<!/)>\s*<[^/]" % tag, part)]
        end = part.rindex(b"</")
        return part[:end] + b"".join(b"<%s>%s</%s>" % (tag, _DEFAULT_STYLE[tag], tag) for tag in absent) + part[end:]
    if name.endswith(".xml") and (cells := _AFTER_CELLS.search(part, max(part.rfind(b"sheetData") - 40, 0))):
        merged = _MERGED.search(part, cells.end())
        return part[: cells.end()] + (merged[0] if merged else b"") + part[part.rindex(b"</") :]
    return part
