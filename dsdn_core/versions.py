"""Solvers of different versions, as during an upgrade."""

import re

# The first release's solver says the same, and its agent calls that a problem.
_NOTICE = re.compile(r"cannot model .*: \w+ there is version \d+, not \d+, ", re.DOTALL)


def is_version_notice(warning: str) -> bool:
    """Such a warning of a solver's is no fault: the network goes on forwarding."""
    return _NOTICE.match(warning) is not None
