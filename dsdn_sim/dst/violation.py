"""How a schedule fails."""


class ViolationError(Exception):
    """Something happened that never may."""
