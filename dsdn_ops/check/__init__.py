"""`dsdn check`. `reading` does the I/O; the rest are pure functions of what it read."""
