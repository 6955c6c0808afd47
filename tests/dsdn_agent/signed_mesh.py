"""The flooding and trust of several routers, joined by perfect streams, on a virtual clock."""

import time

from dsdn_agent.bus import Bus
from dsdn_agent.config import AgentConfig, SignatureConfig
from dsdn_agent.exchange.flooding import Flooder
from dsdn_agent.exchange.trust import Trust, TrustSetup
from dsdn_agent.model import nsu
from dsdn_agent.trust.files import TlsFiles
from dsdn_agent.trust.signatures import sealed
from dsdn_agent.trust.stored import StoredTrust
from dsdn_core.proto import exchange_pb2 as wire
from dsdn_ops import pki
from tests.dsdn_agent.test_flooding import FUTURE_PART, node_links


class AtOnce:
    """A runtime whose steps the mesh runs in each round."""

    def __init__(self):
        self.steps = []

    def repeat(self, step, *_):
        self.steps.append(step)

    def compute(self, work, done, long=True):
        done(work())


class Member:
    """Without credentials, it floods as the first release does."""

    def __init__(self, mesh, name, credentials):
        self.name, self.credentials, self.trust = name, credentials, None
        files = {"ca": "ca", "cert": "cert", "key": "key"}
        self.bus = Bus(AgentConfig(router_id=name, tls=files), lambda: mesh.now)
        self.runtime = AtOnce()
        links = node_links(*({"neighbor": other} for other in mesh.neighbors(name)))
        self.says = {nsu.LINKS: links.SerializeToString(), FUTURE_PART: b"first"}
        if credentials:
            mesh.disks[name] = mesh.disks.get(name, StoredTrust()).in_next_epoch(mesh.wall)
            setup = TrustSetup(credentials, mesh.disks[name], lambda state: mesh.disks.update({name: state}))
            self.trust = Trust(self.bus, self.runtime, setup, mesh.boots, lambda: mesh.wall, nsu.read_body)
        self.flooder = self.trust.flooder if self.trust else Flooder(name, mesh.boots, lambda: mesh.wall)

    def poll(self, now):
        if not self.trust:
            self.flooder.advertise(self.says)
            self.flooder.poll(now)
            return self.flooder.deadline
        self.bus.advertisement.publish(self.says)
        deadline = self.trust.poll(now, self.says)
        return min(deadline, self.flooder.deadline, *(step(now) for step in self.runtime.steps))

    def configure(self, **keys):
        self.bus.config.publish(
            self.bus.config.value.model_copy(update={"signatures": SignatureConfig(**keys)})
        )

    def record(self, origin, part=FUTURE_PART):
        return self.flooder.database.records.get((origin, part))

    @property
    def complaints(self):
        reports = self.bus.all_problems() + self.bus.all_warnings()
        return " | ".join([*self.flooder.problems, *(each.text for each in reports)])


class SignedMesh:
    def __init__(self, directory, *links, released=""):
        self.directory, self.cables = directory, links
        self.authority = pki.create_authority(directory / "ca")
        self.now, self.wall, self.boots = 100.0, time.time(), 0
        self.routers, self.disks, self.streams = {}, {}, set()
        for name in dict.fromkeys("".join(links)):
            self.boot(name, signs=name not in released)
        self.run(5)

    def __getitem__(self, name):
        return self.routers[name]

    def neighbors(self, name):
        return [link.replace(name, "") for link in self.cables if name in link]

    def issue(self, name, authority=None, **options):
        place = (authority or self.authority).directory / "routers" / name
        return TlsFiles(name, pki.issue(authority or self.authority, name, place, **options)).credentials

    def boot(self, name, signs=True, credentials=None, says=b"first"):
        self.stop(name)
        self.boots += 1
        self.routers[name] = Member(self, name, (credentials or self.issue(name)) if signs else None)
        self[name].says[FUTURE_PART] = says
        for other in self.routers.keys() & self.neighbors(name):
            for near, far in (self[name], self[other]), (self[other], self[name]):
                near.flooder.peer_up(far.name)
                self.streams.add((near.name, far.name))
                if near.trust:
                    certificate = far.credentials and far.credentials.certificate
                    near.flooder.identify(far.name, far.name, certificate, self.now)
        return self

    def stop(self, name):
        for near, far in [each for each in self.streams if name in each]:
            self[near].flooder.peer_down(far)
            self.streams.remove((near, far))
        self.routers.pop(name, None)
        return self

    def run(self, seconds=1):
        end = self.now + seconds
        while self.now < end:
            for router in self.routers.values():
                router.flooder.need(frozenset(self.routers), self.now)
            wake = min([router.poll(self.now) for router in self.routers.values()])
            for near, far in sorted(self.streams):
                if frame := self[near].flooder.next_frame(far, self.now):
                    self[far].flooder.receive(near, frame, self.now)
                    wake = 0
            self.now = min(end, max(wake, self.now + 0.001))
        return self

    def send(self, liar, *raws, lifetime_ms=1_000_000):
        """To each of its neighbours. Returns how long the last of them then leaves its stream unread."""
        frame = wire.Frame(
            updates={"updates": [{"nsu": raw, "remaining_lifetime_ms": lifetime_ms} for raw in raws]}
        )
        hearers = sorted(far for near, far in self.streams if near == liar)
        return [self[far].flooder.receive(liar, frame, self.now) - self.now for far in hearers][-1]

    def heard(self, origin, among=None):
        records = (self[name].record(origin) for name in among or self.routers)
        return {record and wire.Nsu.FromString(record.raw).body for record in records}


def forged(origin, key=None, chain=None, part=FUTURE_PART, body=b"forged", sequence=1 << 62):
    message = wire.Nsu(origin=origin, part=part, sequence=sequence, body=body)
    if key is None:
        return message.SerializeToString()
    message.certificates[:] = chain or key.chain
    return sealed(message, key.key)
