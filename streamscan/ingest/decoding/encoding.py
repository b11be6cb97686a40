"""Bytes in any common encoding to whole lines of UTF-8."""

import codecs

from streamscan.ingest.limits import MAX_RECORD_BYTES
from streamscan.state import Stateful

DEFAULT_CODE_PAGE = "cp1252"
_ESCAPED_BYTES = {0xDC00 + byte: bytes([byte]).decode(DEFAULT_CODE_PAGE, "replace") for byte in range(128, 256)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


class Transcoder(Stateful):
    """Each line that is not UTF-8 is read in the code page, so the result does not depend on block sizes."""

    saved = ("encoding", "_undecoded", "_unfinished")

    def __init__(self, code_page: str | None) -> None:
        self.code_page = code_page
        self.used_code_page = False
        self.encoding: str | None = None
        self._undecoded = b""
        self._unfinished = b""

    @property
    def overlong(self) -> bool:
        """Whether the line in progress is already past the limit."""
        return len(self._unfinished) > MAX_RECORD_BYTES

    def lines(self, data: bytes, final: bool) -> bytes:
        """The lines that this data completes, each ending in a line feed."""
        data = self._unfinished + self._narrowed(data, final)
        held = b"\r" if data.endswith(b"\r") and not final else b""  # a line feed may follow
        if b"\r" in data:
            data = data.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if final and (data := data.rstrip(b"\x1a\0")) and not data.endswith(b"\n"):
            data += b"\n"
        end = data.rfind(b"\n") + 1
        # Of an overlong line, only enough is kept to have it rejected.
        whole, self._unfinished = data[:end], data[end : end + MAX_RECORD_BYTES + 1] + held
        if whole.isascii():
            return whole
        whole = whole.replace(codecs.BOM_UTF8, b"")  # also in the middle, where files were joined
        try:
            whole.decode()
        except UnicodeDecodeError:
            return b"\n".join(map(self._as_utf8, whole.split(b"\n")))
        return whole

    def _narrowed(self, data: bytes, final: bool) -> bytes:
        data, self._undecoded = self._undecoded + data, b""
        if self.encoding is None:
            if len(data) < 4 and not final:
                self._undecoded = data
                return b""
            self.encoding = _encoding_of(data)
        if self.encoding == "utf-8":
            return data
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        text = decoder.decode(data, final)
        self._undecoded = decoder.getstate()[0]
        return text.encode()

    def _as_utf8(self, line: bytes) -> bytes:
        try:
            line.decode()
        except UnicodeDecodeError:
            self.used_code_page = True
            if self.code_page:
                return line.decode(self.code_page, "replace").encode()
            # Byte by byte, which spares the rest of a UTF-8 line that holds one stray letter.
            return line.decode(errors="surrogateescape").translate(_ESCAPED_BYTES).encode()
        return line


def _encoding_of(start: bytes) -> str:
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    zeros = [byte == 0 for byte in start[:4]]
    unmarked = {(False, True, False, True): "utf-16-le", (True, False, True, False): "utf-16-be"}
    return marked or unmarked.get(tuple(zeros), "utf-8")  # type: ignore[arg-type]
