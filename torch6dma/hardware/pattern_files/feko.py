"""FEKO's far-field files (.ffe), whose gains are in dB although no column's name says so."""

import re

from torch6dma.errors import InputError

MARK = re.compile(r"^\s*##\s*File Type:\s*Far\s*field", re.I | re.M)
HEADER = re.compile(r'^[ \t]*#[ \t]*(".*")[ \t]*$', re.M)
TOTAL = re.compile(r"(reali[sz]ed ?gain|gain|directivity)\(total\)", re.I)


def as_export(text: str) -> str:
    """Return the text as a plain table whose total gain is named as in dB. Lines keep their numbers."""
    if len(headers := HEADER.findall(text)) != 1:
        raise InputError(f"it holds {len(headers)} far fields, expected one. Export one frequency of one request.")
    names = re.findall(r'"([^"]*)"', headers[0])
    if [name.lower() for name in names[:2]] != ["theta", "phi"] or not any(map(TOTAL.fullmatch, names)):
        raise InputError(f"it has {', '.join(names)[:200]}. Export the gain in spherical coordinates.")
    header = " ".join("dB(GainTotal)" if TOTAL.fullmatch(name) else name.replace(" ", "") for name in names)
    return re.sub(r"^[ \t]*(#|\*\*).*", "", HEADER.sub(header, text), flags=re.M).replace("\t", " ")
