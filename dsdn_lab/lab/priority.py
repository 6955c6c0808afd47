"""For the lab's own tools, which must not wait for the routers that they measure."""

import contextlib
import os
from pathlib import Path

_NICENESS = -10


def favour() -> None:
    """Gives this process more than its share of the processor, where that is allowed."""
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, _NICENESS)
        # Linux may share the processor among sessions first, and this process may have one to itself.
        if os.getsid(0) == os.getpid():
            Path("/proc/self/autogroup").write_text(str(_NICENESS))
