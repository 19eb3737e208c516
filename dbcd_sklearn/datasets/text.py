"""Turn a file, however it is compressed or encoded, into blocks of whole lines of UTF-8."""

from __future__ import annotations

import codecs
import importlib
import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

#: Large enough to share among threads, small enough to be parsed from the cache.
BLOCK_BYTES = 2**22
MAX_LINE_BYTES = 2**28
#: The path that stands for standard input.
STDIN = "-"
#: An offset beyond any file.
END = sys.maxsize
#: Compressed bytes read at once. Few, since the file's position is used to estimate its length.
_PACKED_BYTES = 2**13

# The modules are imported on use: some builds of Python lack bz2 or lzma.
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf\x27\x1c": "7z"}
_PACKED_ENDINGS = (".gz", ".gzip", ".bgz", ".tgz", ".bz2", ".xz", ".lzma", ".zst", ".zip", ".7z")
_TAR_MARKS, _TAR_MARK_OFFSET = (b"ustar\0", b"ustar  \0"), 257
# UTF-32 comes first, since its mark may start with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# What cannot be decoded stays a byte that is not UTF-8, which the parsers refuse with its line.
codecs.register_error("dbcd_invalid", lambda error: ("\udcff", error.end))  # type: ignore[attr-defined]
_LINE_END = re.compile(rb"[\r\n]")


class LineTooLong(ValueError):
    """The line after the last block is over the limit."""


class Text:
    """An open file. Offsets count bytes of its text after decompression, in UTF-8."""

    def __init__(self, path: str, name: str, longest: int, encoding: str, stack: ExitStack) -> None:
        self.name, self._longest = name, longest
        #: The offset after the last block.
        self.position = 0
        self._file = stack.enter_context(open_binary(path))
        self._stream: Any = self._file

        head = self._stream.peek(8)
        if not head and os.fspath(path).lower().endswith(_PACKED_ENDINGS):
            # Even no text takes some bytes when compressed, so this is what a failed copy left.
            raise ValueError(f"{path}: the file is damaged or cut short (it has 0 bytes).")
        for magic, kind in _OTHER_ARCHIVES.items():
            if head.startswith(magic):
                raise _unsupported(self.name, kind)
        for magic, module in _COMPRESSIONS.items():
            if head.startswith(magic):
                self._stream = stack.enter_context(_decompressed(self._file, module))

        with self._naming_damage():
            head = self._stream.peek(4)
        if head.startswith(_TAR_MARKS, _TAR_MARK_OFFSET):
            raise _unsupported(self.name, "tar")
        encoding = next((own for mark, own in _MARKS.items() if head.startswith(mark)), encoding)
        if codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
            self._stream = stack.enter_context(io.BufferedReader(_AsUTF8(self._stream, encoding)))
        #: Whether the file is compressed or recoded, so that an offset is reached only by reading.
        self.packed = self._stream is not self._file

    def blocks(self, start: int = 0, stop: int = END, size: int = END) -> Iterator[bytes]:
        """Yield the lines whose first byte is in `range(start, stop)`, in blocks of `size`.

        A later call, without a `start`, counts from where this one ended.
        """
        with self._naming_damage():
            position = 0
            if start:
                (self._discard if self.packed else self._stream.seek)(start - 1)
                position = start - 1 + len(self._rest_of_line())
            while position < stop:
                block = self._stream.read(min(BLOCK_BYTES, size, stop - position) - 1)
                try:
                    block += self._rest_of_line()
                except LineTooLong:
                    # The lines before it come first, so that the caller can number it.
                    if complete := block[: max(block.rfind(b"\n"), block.rfind(b"\r")) + 1]:
                        yield complete
                    raise
                if not block:
                    return
                self.position = position = position + len(block)
                yield block

    def measure(self, exact: bool) -> int:
        """Return the length of the text, or an estimate from its first block. Use it once."""
        size = os.fstat(self._file.fileno()).st_size
        if not self.packed:
            return size
        with self._naming_damage():
            length = self._discard(END if exact else BLOCK_BYTES)
        return length * size // self._file.tell()

    def _discard(self, n_bytes: int) -> int:
        done = 0
        while data := self._stream.read(min(BLOCK_BYTES, n_bytes - done)):
            done += len(data)
        return done

    def _rest_of_line(self) -> bytes:
        """Read through the next LF, CR or CRLF."""
        line = bytearray()
        while ahead := self._stream.peek(1):
            # Two searches for one byte are far quicker than one for either.
            end = _LINE_END.search(ahead) if b"\n" in ahead or b"\r" in ahead else None
            line += self._stream.read(end.end() if end else len(ahead))
            if len(line) > self._longest:
                raise LineTooLong(f"the line is longer than the limit of {self._longest} bytes")
            if end:
                if line.endswith(b"\r") and self._stream.peek(1).startswith(b"\n"):
                    line += self._stream.read(1)
                break
        return bytes(line)

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (LineTooLong, MemoryError):
            raise
        except Exception as error:  # Each decompressor has error types of its own.
            if isinstance(error, OSError) and error.errno is not None:
                raise OSError(error.errno, error.strerror, self.name) from error
            raise ValueError(f"{self.name}: the file is damaged or cut short ({error}).") from error


@contextmanager
def open_text(
    path: str, name: str | None = None, longest: int | None = None, encoding: str | None = None
) -> Iterator[Text]:
    """Open a file. Its contents tell its compression. A byte-order mark overrules `encoding`."""
    with ExitStack() as stack:
        yield Text(
            path, name or name_of(path), longest or MAX_LINE_BYTES, encoding or "utf-8", stack
        )


def open_binary(path: str) -> io.BufferedReader:
    """Open a file or standard input, which closing the result leaves open."""
    return open(0, "rb", closefd=False) if path == STDIN else open(path, "rb")


def name_of(path: str) -> str:
    """What messages call a file."""
    return "standard input" if path == STDIN else path


def _unsupported(path: str, kind: str) -> ValueError:
    return ValueError(
        f"{path}, line 1: this is a {kind} file. Unpack it; "
        "plain text, gzip, bzip2 and xz can be read."
    )


def _decompressed(file: io.BufferedReader, name: str) -> Any:
    module = importlib.import_module(name)
    if name == "gzip":
        return module.open(file)
    start = module.BZ2Decompressor if name == "bz2" else module.LZMADecompressor
    return io.BufferedReader(_Streams(file, start))


class _Streams(io.RawIOBase):
    """Compressed streams laid end to end, as `cat` and parallel compressors write them.

    `bz2.open` and `lzma.open` take a later stream that starts badly for the end of the file, and
    so lose the remaining rows without a word.
    """

    def __init__(self, file: io.BufferedReader, start: Callable[[], Any]) -> None:
        self._file, self._start = file, start
        self._decompressor = start()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data:
            packed = b""
            if self._decompressor.eof:
                if not (packed := self._after_padding()):
                    return 0
                self._decompressor = self._start()
            elif self._decompressor.needs_input and not (packed := self._file.read(_PACKED_BYTES)):
                raise EOFError("it ends inside a compressed stream")
            data = self._decompressor.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _after_padding(self) -> bytes:
        """Return the first bytes of the next stream, if any. Zeros may precede it."""
        packed: bytes = self._decompressor.unused_data.lstrip(b"\0")
        while not packed and (more := self._file.read(_PACKED_BYTES)):
            packed = more.lstrip(b"\0")
        return packed


class _AsUTF8(io.RawIOBase):
    """A stream in another encoding, read as UTF-8."""

    def __init__(self, stream: Any, encoding: str) -> None:
        self._text = io.TextIOWrapper(stream, encoding, errors="dbcd_invalid", newline="")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # The buffered reader above asks for thousands of bytes; a character takes at most four.
        data = self._text.read(len(buffer) // 4).encode(errors="surrogateescape")
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._text.close()
        super().close()
