"""The native thread that sends link probes, and judges links, with no help from Python."""

import ctypes
import os
import threading
from ctypes import POINTER, c_char_p, c_int, c_uint32
from pathlib import Path

LIBRARY = Path(__file__).parent / "libticker.so"


class Ticker:
    def __init__(self, program: int, frame: bytes) -> None:
        # Readable when a link's status has changed.
        self.news = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._program, self._frame = program, frame
        self._interval_ms = c_uint32()
        self._thread: threading.Thread | None = None
        self._library = ctypes.CDLL(str(LIBRARY))
        self._library.run_program.argtypes = c_int, c_char_p, c_uint32
        self._library.tick.argtypes = c_int, c_char_p, c_uint32, POINTER(c_uint32), c_int

    def set_interval(self, milliseconds: int) -> None:
        """0 stops it."""
        self._interval_ms.value = milliseconds
        if milliseconds and not self._thread:
            arguments = self._program, self._frame, len(self._frame), self._interval_ms, self.news
            self._thread = threading.Thread(target=self._library.tick, args=arguments, daemon=True)
            self._thread.start()
        elif self._thread and not milliseconds:
            self._thread.join()
            self._thread = None

    def run_once(self, frame: bytes) -> None:
        self._library.run_program(self._program, frame, len(frame))

    def close(self) -> None:
        self.set_interval(0)
        os.close(self.news)
