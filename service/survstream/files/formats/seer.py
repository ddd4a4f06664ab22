"""The dictionary that SEER*Stat writes beside a listing, which often has no header of its own."""

import re
from pathlib import Path, PureWindowsPath

_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst)$", re.IGNORECASE)


def dictionary_names(listing: Path) -> tuple[Path, list[str]] | None:
    """The dictionary, and the names of the columns if only it holds them."""
    plain = listing.with_name(_COMPRESSED.sub("", listing.name))
    found = (path for path in map(plain.with_suffix, (".dic", ".DIC")) if path.is_file())
    if not (dictionary := next(found, None)):
        return None
    text = dictionary.read_text("cp1252", errors="replace")
    stated = dict(re.findall(r"^([^=\n]+)=(.*?)\s*$", text, re.MULTILINE))
    names = [name for key, name in stated.items() if re.fullmatch(r"Var\d+Name", key)]
    # A copy under another suffix was saved by something else, and may well have a header.
    exported = PureWindowsPath(_COMPRESSED.sub("", stated.get("Output filename", "listing.txt")))
    is_its_own = exported.suffix.lower() == plain.suffix.lower()
    has_header = stated.get("Variable names included", "").lower() == "true"
    return (dictionary, names) if names and is_its_own and not has_header else None
