"""The limits on what a router may advertise. A config that passes makes NSUs that pass."""

MAX_NAME_BYTES = 255
MAX_ROUTERS = 4096
MAX_PARTS = 16
MAX_NSU_BYTES = 4 << 20
# Every part but the prefixes.
MAX_SMALL_NSU_BYTES = 1 << 20
MAX_DATABASE_BYTES = 128 << 20
MAX_LINKS = 512
MAX_RISK_GROUPS = 64
MAX_TAGS = 64
MAX_DELAY_MS = 100_000
MAX_PREFIXES = 200_000
MAX_CLASSES = 8
MAX_DEMANDS = MAX_ROUTERS * MAX_CLASSES
MAX_BPS = 10**14
MAX_TOTAL_DEMAND_BPS = 10**15
MAX_METRIC = (1 << 24) - 1
MAX_PATHS = 16
MAX_BUCKETS = 256
MAX_LABEL_DEPTH = 24
MAX_SUBLABEL_WIDTH = 9
MIN_HELLO_MS = 10
MAX_HELLO_MS = 60_000
# In a router's health: each list, and the text of a problem.
MAX_PROBLEMS = 32
MAX_PROBLEM_CHARACTERS = 500
# The counter of the TE switch rises by one with each use, so a higher value or a longer step is a fault.
MAX_SWITCH_COUNTER = 1 << 62
MAX_SWITCH_STEP = 1 << 24
# A signed command, and all that one router floods.
MAX_COMMAND_BYTES = 64 << 10
MAX_COMMANDS = 4096
MAX_COMMANDS_BYTES = 900 << 10

# Labels 0 to 15 are reserved (RFC 3032).
MIN_LABEL = 16
MAX_LABEL = (1 << 20) - 1


def sublabel_span(width: int) -> int:
    """How many labels the pairs take: two sublabels, and one bit for protection."""
    return 1 << (2 * width + 1)


def check_name(name: str) -> str:
    if not 0 < len(name.encode()) <= MAX_NAME_BYTES:
        raise ValueError(f"a name must have 1 to {MAX_NAME_BYTES} bytes")
    if "\0" in name:
        raise ValueError("a name cannot hold a NUL character")
    return name
