"""Brings text in any encoding, with any line ends, to plain UTF-8."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import charset_normalizer
import numpy as np

from service.schemas.problems import InvalidInput
from service.wording import quoted

_CHUNK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
# What other scripts look like when read as Western: long accented runs, or symbols in words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[\x81\x8d\x8f\x90\x9d]|[£¥¦¨¬¯±³¶¹¼¾¿][^\W\d_]")
_STRAY_BYTES = "elsewise-cp1252"


def _read_stray_bytes(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(_STRAY_BYTES, _read_stray_bytes)


class PlainText(NamedTuple):
    """A file of plain UTF-8, with what must be known of it before it is parsed."""

    path: Path
    line_ends: int = 0
    has_quotes: bool = False

    def counting(self, chunk: bytes) -> "PlainText":
        line_ends = int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        return PlainText(self.path, self.line_ends + line_ends, self.has_quotes or b'"' in chunk)


def as_utf8(path: Path, target: Path, chosen: str | None, notes: list[str]) -> PlainText:
    """The file itself if it is plain UTF-8, else a copy at `target` that is."""
    encoding, errors = chosen or _wide_encoding(path), "strict"
    if encoding is None:
        if plain := _as_it_stands(path):
            return plain
        encoding = "utf-8"
        if undecodable := _undecodable_sample(path):
            encoding, errors = _guess_code_page(undecodable, notes)
    elif chosen is None:
        notes.append(f"Read the text as {encoding.upper()} (option `encoding`).")
    plain = PlainText(target)
    try:
        with path.open(encoding=encoding, errors=errors) as source, target.open("wb") as copy:
            while text := source.read(_CHUNK):
                chunk = text.replace("\x00", "").replace("\ufeff", "").replace("\x1a", "").encode()
                copy.write(chunk)
                plain = plain.counting(chunk)
    except LookupError:
        raise InvalidInput(
            f"The encoding {quoted(encoding)} is unknown. Give one such as utf-8 or cp1252."
        ) from None
    except UnicodeError:
        raise InvalidInput(
            f"The text is not valid {encoding}. Set the option `encoding`, or save it as UTF-8."
        ) from None
    return plain


def _wide_encoding(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(_CONTROL.findall(head)) > len(head) / 50:
        raise InvalidInput(
            "The file is in no known format. Upload CSV, TSV, JSON, a workbook, Parquet, Arrow, or "
            "a file of Stata, SPSS, SAS or R."
        )
    return None


def _as_it_stands(path: Path) -> PlainText | None:
    """The file, if it needs no change."""
    decoder, plain = codecs.getincrementaldecoder("utf-8")(), PlainText(path)
    with path.open("rb") as file:
        # Ending a chunk with its line keeps CR and LF together.
        while chunk := file.read(_CHUNK) + file.readline(_CHUNK):
            if b"\x00" in chunk or b"\x1a" in chunk or (b"\r" in chunk and _has_lone_return(chunk)):
                return None
            try:
                if not chunk.isascii() and "\ufeff" in decoder.decode(chunk, not file.peek(1)):
                    return None
            except UnicodeDecodeError:
                return None
            plain = plain.counting(chunk)
    return plain


def _has_lone_return(chunk: bytes) -> bool:
    codes = np.frombuffer(chunk, np.uint8)
    lone = (codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))
    return chunk.endswith(b"\r") or bool(lone.any())


def _undecodable_sample(path: Path) -> bytes:
    """Lines that show that the file is not UTF-8; none if it is."""
    decoder, last_valid = codecs.getincrementaldecoder("utf-8")(), b""
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK) + file.readline(_CHUNK):
            if not chunk.isascii():
                try:
                    decoder.decode(chunk, final=not file.peek(1))
                except UnicodeDecodeError:
                    return last_valid + chunk
                last_valid = chunk
    return b""


def _guess_code_page(sample: bytes, notes: list[str]) -> tuple[str, str]:
    """An encoding and its error handler."""
    words = [word for word in dict.fromkeys(re.split(rb"[\r\n,;\t]", sample)) if not word.isascii()]
    foreign = [word for word in words if "\ufffd" in word.decode(errors="replace")] or words
    # Few words of a code page are valid UTF-8 by chance.
    if 2 * len(foreign) <= len(words):
        example = quoted(foreign[0].decode(errors="replace"))
        notes.append(f"Read the text as UTF-8, and stray bytes as cp1252, as in {example}.")
        return "utf-8", _STRAY_BYTES
    encoding, joined = "cp1252", b"\n".join(foreign[:2000])
    if _NOT_WESTERN.search(joined.decode("latin-1")):
        best = charset_normalizer.from_bytes(joined, cp_isolation=CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    example = quoted(foreign[0].decode(encoding, errors="replace"))
    notes.append(f"Read the text as {encoding}, as in {example} (option `encoding`).")
    is_mixed = encoding == "cp1252" and len(foreign) < len(words)
    return ("utf-8", _STRAY_BYTES) if is_mixed else (encoding, "strict")
