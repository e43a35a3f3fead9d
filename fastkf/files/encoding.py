"""The encoding of a user's text file."""

from fastkf.common.errors import InputError

_USUAL = ["utf_8", "utf_16", "utf_32", "cp1252"]


def encoding_of(data: bytes) -> str:
    from charset_normalizer import from_bytes

    if found := from_bytes(data, cp_isolation=_USUAL, threshold=1.0).best():
        return found.encoding.replace("utf_8", "utf_8_sig")
    raise InputError("This is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
