"""Pick one data set from a SAS transport file, which may hold several."""

import mmap
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mdlmiss.errors import MdlmissError

_BLOCK = 80
_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 |LIBRARY|LIBV8  ) HEADER RECORD!{7}")


@contextmanager
def one_member(path: Path, name: str | None) -> Iterator[Path]:
    """Yield a file that holds only the named member. The reader would take later members for records."""
    # The file records no row count, but is always made of whole blocks.
    if path.stat().st_size % _BLOCK:
        raise MdlmissError("this SAS transport file ends early and may be damaged. Copy or export it again.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        members = _members(content)
        names = [title.upper() for title, _ in members]
        listed = ", ".join(repr(title) for title, _ in members)
        if name is None and len(members) > 1:
            raise MdlmissError(f"this SAS transport file holds several data sets: {listed}. Choose one with sheet=.")
        if name is not None and names.count(name.upper()) != 1:
            raise MdlmissError(f"there is no single data set {name!r}. The data sets are {listed}.")
        if name is None or len(members) == 1:
            yield path
            return
        with tempfile.TemporaryDirectory() as folder:
            single = Path(folder) / "member.xpt"
            single.write_bytes(content[: members[0][1].start] + content[members[names.index(name.upper())][1]])
            yield single


def _members(content: mmap.mmap) -> list[tuple[str, slice]]:
    """Return the name and the extent of each member. Its name is in the third of its blocks."""
    headers = [(found.start(), found[1]) for found in _HEADER.finditer(content) if found.start() % _BLOCK == 0]
    ends = [start for start, _ in headers[1:]] + [len(content)]
    members = []
    for (start, kind), end in zip(headers, ends, strict=False):
        if kind.startswith(b"MEMB"):
            at = start + 2 * _BLOCK + 8
            title = content[at : at + (32 if b"V8" in kind else 8)]
            members.append((title.decode("latin-1").strip(" \0"), slice(start, end)))
    return members
