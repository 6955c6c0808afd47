"""A gateway for each group that prefixes lead to. New paths change the group, and so no route."""

from collections.abc import Callable, Iterable, Set

from dsdn_core.ids import stable_id
from dsdn_core.networks import Network
from dsdn_router.entries import ForwarderError, Ref
from dsdn_router.kernel import device
from dsdn_router.kernel.device import Device

# BGP takes many seconds to move a full table off a gateway, so one that falls idle goes on working.
_MOST_IDLE = 1024


class Gateways:
    def __init__(self, inherited: Iterable[int], name_prefix: Callable[[int, Network], None]) -> None:
        """`name_prefix` tells the forwarder one prefix that is behind a gateway."""
        self.numbers: dict[Ref, int] = {}
        self.prefix_behind: dict[int, Network] = {}
        self._name_prefix = name_prefix
        # An earlier process's routes have these, and so may BGP's.
        self._inherited = set(inherited)
        self._idle: dict[Ref, None] = {}

    def open(self, on: Device, group: Ref, network: Network, former: int, own_addresses: Set[bytes]) -> int:
        """A group keeps the number that it had before a restart, which is `former`, if it can."""
        if group not in self.numbers:
            number = former if former in self._inherited else self._free_number(group, own_addresses)
            try:
                device.add_gateway(on, number)
            except OSError as error:
                raise ForwarderError(f"the kernel refused the gateway: {error.strerror}") from None
            self.numbers[group] = number
            self._inherited.discard(number)
            self.stand_for(group, network)
        self._idle.pop(group, None)
        return self.numbers[group]

    def stand_for(self, group: Ref, network: Network) -> None:
        self.prefix_behind[self.numbers[group]] = network
        self._name_prefix(self.numbers[group], network)

    def retire(self, on: Device, group: Ref) -> None:
        self._idle[group] = None
        if len(self._idle) > _MOST_IDLE:
            del self._idle[oldest := next(iter(self._idle))]
            number = self.numbers.pop(oldest)
            del self.prefix_behind[number]
            device.remove_gateway(on, number)

    def restore(self, on: Device) -> int:
        """Returns how many were missing or wrong."""
        missing = set(self.numbers.values()) - device.gateways(on)
        for number in missing:
            device.add_gateway(on, number)
        return len(missing)

    def _free_number(self, group: Ref, own_addresses: Set[bytes]) -> int:
        """By hash, so that a number is seldom soon given to another group."""
        start = stable_id(group[0], str(group[1]))
        for step in range(device.LAST_GATEWAY):
            number = 1 + (start + step) % device.LAST_GATEWAY
            is_free = number not in self.prefix_behind and number not in self._inherited
            if is_free and device.gateway_address(number, 4) not in own_addresses:
                return number
        raise ForwarderError(f"prefixes lead to at most {device.LAST_GATEWAY} groups")
