"""Brings text in any encoding, with any line ends, to plain UTF-8."""

import codecs
import re
from pathlib import Path

import charset_normalizer

from service.panels.labels import quoted
from service.schemas.problems import InvalidInput

_CHUNK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_LONE_RETURN = re.compile(rb"\r[^\n]")
# What other scripts look like when read as Western: long accented runs, or symbols in words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[\x81\x8d\x8f\x90\x9d]|[£¥¦¨¬¯±³¶¹¼¾¿][^\W\d_]")
_STRAY_BYTES = "elsewise-cp1252"


def _read_stray_bytes(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(_STRAY_BYTES, _read_stray_bytes)


def as_utf8(path: Path, target: Path, chosen: str | None, notes: list[str]) -> Path:
    """The file itself if it is plain UTF-8, else a copy at `target` that is."""
    encoding, errors = chosen or _wide_encoding(path), "strict"
    if encoding is None:
        plain, undecodable = _scan(path)
        if plain:
            return path
        encoding = "utf-8"
        if undecodable:
            encoding, errors = _guess_code_page(undecodable, notes)
    elif chosen is None:
        notes.append(f"Read the text as {encoding.upper()} (option `encoding`).")
    try:
        with (
            path.open(encoding=encoding, errors=errors) as source,
            target.open("w", encoding="utf-8", newline="") as copy,
        ):
            while text := source.read(_CHUNK):
                copy.write(text.replace("\x00", "").replace("\ufeff", "").replace("\x1a", ""))
    except LookupError:
        raise InvalidInput(
            f"The encoding {quoted(encoding)} is unknown. Give one such as utf-8 or cp1252."
        ) from None
    except UnicodeError:
        raise InvalidInput(
            f"The text is not valid {encoding}. Set the option `encoding`, or save it as UTF-8."
        ) from None
    return target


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
            "The file is in no known format. Upload CSV, TSV, xlsx, Parquet, Arrow, Stata, JSON "
            "or JSON Lines, gzipped or not."
        )
    return None


def _scan(path: Path) -> tuple[bool, bytes]:
    """Whether the file needs no change and, if it is not UTF-8, a sample that shows so."""
    decoder, plain, last_valid = codecs.getincrementaldecoder("utf-8")(), True, b""
    with path.open("rb") as file:
        # Ending a chunk with its line keeps CR and LF together.
        while chunk := file.read(_CHUNK) + file.readline(_CHUNK):
            if b"\x00" in chunk or b"\x1a" in chunk or (b"\r" in chunk and _has_lone_return(chunk)):
                plain = False
            if not chunk.isascii():
                try:
                    plain &= "\ufeff" not in decoder.decode(chunk, final=not file.peek(1))
                except UnicodeDecodeError:
                    return False, last_valid + chunk
                last_valid = chunk
    return plain, b""


def _has_lone_return(chunk: bytes) -> bool:
    return chunk.endswith(b"\r") or _LONE_RETURN.search(chunk) is not None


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
        best = charset_normalizer.from_bytes(joined, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    example = quoted(foreign[0].decode(encoding, errors="replace"))
    notes.append(f"Read the text as {encoding}, as in {example} (option `encoding`).")
    is_mixed = encoding == "cp1252" and len(foreign) < len(words)
    return ("utf-8", _STRAY_BYTES) if is_mixed else (encoding, "strict")
