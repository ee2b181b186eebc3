"""From bytes to text, in the encoding that is marked, given or likeliest."""

import codecs
import re

from spgm.files.matrix import FileError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950"]
# For each East Asian code page, the pairs of bytes that spell its punctuation and everyday signs.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\x7e\x80-\xfc]",
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
}
ENCODING_SAMPLE_BYTES = 2**16
"""The statistics that choose a code page are slow, so they see only the start of the text."""


def decode(name: str, data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text, and add a note if its code page is a guess."""
    marked = next((code for bom, code in _BYTE_ORDER_MARKS.items() if data.startswith(bom)), None)
    encoding = marked or encoding or _guess_encoding(data, notes)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise FileError(
            f"{name}, line {line}: the byte {data[error.start]:#x} is not valid in {encoding}; "
            "save the file as UTF-8, or name its encoding with --encoding"
        ) from None
    return text.removeprefix("\ufeff")


def _guess_encoding(data: bytes, notes: list[str]) -> str:
    if data.count(0) > len(data) / 4:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    if data.isascii():
        return "utf-8"
    # Only labels differ between code pages, and the digits would dominate any statistics.
    words = b" ".join(w for w in re.findall(rb"[\x40-\x7e\x80-\xff]+", data) if not w.isascii())
    as_utf8, pages = words.decode("utf-8", "replace"), _east_asian_pages(words)
    # A few bad bytes among good ones are damage. Pairs of bytes can look like UTF-8 by chance.
    bad = as_utf8.count("\ufffd")
    if not bad or (2 * bad <= sum(not letter.isascii() for letter in as_utf8) and not pages):
        return "utf-8"
    encoding = _code_page(words, pages)
    notes.append(f"not UTF-8: read as {encoding} (if labels look wrong, pass --encoding)")
    return encoding


def _east_asian_pages(words: bytes) -> list[str]:
    """Return the pages in which all signs are everyday ones, and some stand side by side."""
    return [
        page
        for page, sign in _EVERYDAY.items()
        if re.search(rb"(?<![\x80-\xff])(?:%b){2}" % sign, words)
        and re.sub(sign, b"", words).isascii()
    ]


def _code_page(words: bytes, pages: list[str]) -> str:
    """Choose a code page. Labels are short, so statistics only break ties between candidates."""
    # A few accents are too little to go by; other scripts come in runs of high bytes.
    if not pages and not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    if not re.search(rb"[\x80-\xbf\xe0-\xff]", words):
        pages = [*pages, "cp1251"]  # These bytes are its capital letters.
    if len(pages) != 1:
        from charset_normalizer import from_bytes

        sample = words[:ENCODING_SAMPLE_BYTES]
        if match := from_bytes(sample, cp_isolation=pages or _CODE_PAGES).best():
            return match.encoding
    return pages[0] if pages else "cp1252"
