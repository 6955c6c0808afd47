"""Whether a router that used to sign has been rolled back, or is only being imitated."""

from collections.abc import Collection, Mapping

from dsdn_agent.model.nsu import LINKS, WITNESS, Records, Router, Witness
from dsdn_agent.trust.stored import Signer


class Witnesses:
    """What the routers say of their neighbours at one moment. `ours` is what we say."""

    def __init__(self, me: str, ours: Witness, records: Records, signers: Mapping[str, Signer]) -> None:
        self._me = me
        self._ours = ours
        self._records = records
        self._signers = signers
        # The routers that an unbroken chain of signed streams leads to. These sign, whatever anyone says.
        self._signing = {me, *ours.signing}
        unvisited = list(ours.signing)
        while unvisited:
            name = unvisited.pop()
            for other in self._said_by(name).signing - self._signing:
                if name in self._said_by(other).signing:
                    self._signing.add(other)
                    unvisited.append(other)

    def has_rolled_back(self, router: str, senders: Collection[str]) -> bool:
        """`senders` are our neighbours that do not sign, and have sent unsigned NSUs in its name."""
        if router in self._signing:
            return False
        region, border = self._surroundings(router)
        vouched = {name for each in border for name in self._said_by(each).vouched}
        if router in vouched or not region.isdisjoint(senders):
            return True
        # Those beside the region may be too new to know that it ever signed, and so to vouch for it.
        links = self._records.get((router, LINKS))
        return not (links and links.signer) and not region.isdisjoint(vouched)

    def _surroundings(self, router: str) -> tuple[set[str], set[str]]:
        """The routers round it that are not known to sign, and the signing ones next to those."""
        region, border, unvisited = {router}, set(), [router]
        while unvisited:
            for name in self._neighbors(unvisited.pop()):
                if name in self._signing:
                    border.add(name)
                elif name not in region:
                    region.add(name)
                    unvisited.append(name)
        return region, border

    def _neighbors(self, router: str) -> Collection[str]:
        if (record := self._records.get((router, LINKS))) and isinstance(record.content, Router):
            return [link.target for link in record.content.links]
        return self._signers[router].neighbors if router in self._signers else ()

    def _said_by(self, router: str) -> Witness:
        if router == self._me:
            return self._ours
        record = self._records.get((router, WITNESS))
        return (
            record.content if record and record.signer and isinstance(record.content, Witness) else Witness()
        )
