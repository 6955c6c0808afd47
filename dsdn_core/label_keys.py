"""The key of a label entry: one label, or two that must be the top two of a packet's stack.

gRIBI knows only the first kind. `dsdn router` takes the second in the same 64-bit field.
"""

_HALF = 32


def two_labels(top: int, second: int) -> int:
    return top << _HALF | second


def labels_of(key: int) -> tuple[int, ...]:
    """Top first."""
    return divmod(key, 1 << _HALF) if key >> _HALF else (key,)


def is_two_labels(key: int) -> bool:
    return key >> _HALF != 0
