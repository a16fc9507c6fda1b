"""Turn a text file's bytes into characters."""

import codecs
import re

from mdlmiss.errors import MdlmissError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text, with "\\n" ending its lines. A byte-order mark overrides `encoding`."""
    if raw.startswith(codecs.BOM_UTF8):
        encoding = None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or _bare_utf16(raw))
    text = _decode_as(raw, encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    sample = text[:4096]
    if len(_CONTROL.findall(sample)) > 0.01 * len(sample):
        raise MdlmissError("this is not text, nor a format that mdlmiss knows. Save the table as CSV or xlsx.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if stray := _UNDECODED.search(text):
        text = text.translate(_WESTERN)
        at = stray.start()
        line = text.count("\n", 0, at) + 1
        word = re.split(r"[,;\t\n]", text[max(at - 20, 0) : at])[-1]
        word += re.split(r"[,;\t\n]", text[at : at + 20])[0]
        notes.append(
            f"line {line} is not UTF-8, so the Western Windows code page (cp1252) was assumed, giving "
            f"{word!r}. If that is garbled, name the file's code page, as in encoding='cp1251'. If it is "
            "right, encoding='cp1252' silences this."
        )
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def _bare_utf16(raw: bytes) -> str | None:
    """Recognise UTF-16 without a mark by the zero byte beside each digit and separator."""
    sample = raw[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 5 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise MdlmissError(
            f"encoding={encoding!r} is not a known encoding. Examples are 'utf-8', 'cp1252' and 'shift_jis'."
        ) from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise MdlmissError(
            f"line {line} is not valid {encoding}. Name the right encoding=, or save the file again as UTF-8."
        ) from None
