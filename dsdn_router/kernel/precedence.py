"""How dSDN's route to a prefix ranks against another route to the very same prefix. No I/O.

FRR reads the top byte of a kernel route's priority as its distance and the rest as its metric. It resolves
BGP's next hops through the route of least distance, and takes its own routes that lose out of the kernel.
"""

from dataclasses import dataclass

from dsdn_core.networks import Network, masked

# Ahead of every IGP, and behind static routes and eBGP.
BEFORE_THE_IGP = 80
# FRR never uses a route at 255.
LAST_RESORT = 254
MAX_METRIC = (1 << 24) - 1


@dataclass(frozen=True)
class Precedence:
    is_primary: bool = False
    speaks_bgp: bool = False
    # The address sizes and prefix lengths at which the kernel has routes of other protocols.
    contested_lengths: frozenset[tuple[int, int]] = frozenset()
    connected: frozenset[Network] = frozenset()
    # Subnets of ports that have lost their carrier. The kernel keeps their routes.
    disconnected: frozenset[Network] = frozenset()
    # Prefixes that this router advertises while it has a route to them, and the far ends of its tunnels.
    listed: frozenset[Network] = frozenset()
    endpoints: frozenset[bytes] = frozenset()
    own_addresses: frozenset[bytes] = frozenset()

    def priority(self, network: Network, metric: int) -> int:
        """Only for BGP's sake do we displace the IGP's route: IP from the core needs it."""
        displaces = self.is_primary and self.speaks_bgp and not self._needs_other_routes(network)
        return (BEFORE_THE_IGP if displaces else LAST_RESORT) << 24 | min(max(metric, 1), MAX_METRIC)

    def wins_ties(self, network: Network) -> bool:
        if network in self.connected:
            return False
        is_contested = (len(network[0]), network[1]) in self.contested_lengths
        return network in self.disconnected or (self.is_primary and is_contested)

    def _needs_other_routes(self, network: Network) -> bool:
        size, length = len(network[0]), network[1]
        return network in self.listed or any(
            len(each) == size and masked(each, length) == network for each in self.endpoints
        )


def differ_only_in_distance(priority: int, other: int) -> bool:
    return priority != other and not (priority ^ other) & MAX_METRIC
