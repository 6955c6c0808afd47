"""gRIBI operations in few words, and a blocking client."""

import itertools
import queue

import grpc

from dsdn_core.proto import gribi_pb2 as pb
from dsdn_core.proto import gribi_pb2_grpc

ADD, REPLACE, DELETE = pb.AFTOperation.ADD, pb.AFTOperation.REPLACE, pb.AFTOperation.DELETE
PROGRAMMED, FAILED, FIB_FAILED = pb.AFTResult.FIB_PROGRAMMED, pb.AFTResult.FAILED, pb.AFTResult.FIB_FAILED
PARAMETERS = {"redundancy": "SINGLE_PRIMARY", "persistence": "PRESERVE", "ack_type": "RIB_AND_FIB_ACK"}
NEIGHBOUR_MAC = "02:00:00:00:00:99"


def wrapped(**fields):
    return {name: {"value": value} for name, value in fields.items() if value is not None}


def operation(op=ADD, instance="DEFAULT", **entry):
    return pb.AFTOperation(network_instance=instance, op=op, **entry)


def hop(index, interface="eth1", push=(), pop=None, mac=NEIGHBOUR_MAC, address=None, **where):
    """`push` has the top label first."""
    body = {
        **wrapped(mac_address=mac, ip_address=address, pop_top_label=pop),
        "interface_ref": wrapped(interface=interface),
        "pushed_mpls_label_stack": [{"pushed_mpls_label_stack_uint64": label} for label in reversed(push)],
    }
    return operation(next_hop={"index": index, "next_hop": body}, **where)


def group(identifier, weights=None, backup=None, metric=None, **where):
    members = [
        {"index": index, "next_hop": wrapped(weight=weight)} for index, weight in (weights or {}).items()
    ]
    body = {"next_hop": members, **wrapped(backup_next_hop_group=backup, color=metric)}
    return operation(next_hop_group={"id": identifier, "next_hop_group": body}, **where)


def prefix(text, to=None, **where):
    kind = "ipv6" if ":" in text else "ipv4"
    body = wrapped(next_hop_group=to, next_hop_group_network_instance="DEFAULT")
    return operation(**{kind: {"prefix": text, f"{kind}_entry": body}}, **where)


def label(value, to=None, popped=(), **where):
    stack = [{"popped_mpls_label_stack_uint64": each} for each in popped]
    body = {**wrapped(next_hop_group=to), "popped_mpls_label_stack": stack}
    return operation(mpls={"label_uint64": value, "label_entry": body}, **where)


def path(identifier, *args, **options):
    """A next hop, and a group of the same number that holds it alone."""
    return [hop(identifier, *args, **options), group(identifier, {identifier: 1})]


class Client:
    """One Modify stream."""

    def __init__(self, channel, election_id=1, parameters=PARAMETERS):
        self.stub = gribi_pb2_grpc.gRIBIStub(channel)
        self.election_id = election_id
        self._ids = itertools.count(1)
        self._requests = queue.SimpleQueue()
        self._responses = self.stub.Modify(iter(self._requests.get, None), wait_for_ready=True, timeout=1200)
        if parameters:
            self.ask(params=parameters)
        if election_id:
            self.highest = self.ask(election_id={"low": election_id}).election_id.low

    def ask(self, **request):
        self._requests.put(pb.ModifyRequest(**request))
        return next(self._responses)

    def attempt(self, *operations):
        for each in operations:
            each.id, each.election_id.low = next(self._ids), self.election_id or 0
        results = list(self.ask(operation=operations).result)
        while len(results) < len(operations):
            results += next(self._responses).result
        assert [result.id for result in results] == [each.id for each in operations]
        return results

    def program(self, *operations):
        assert [result for result in self.attempt(*operations) if result.status != PROGRAMMED] == []

    def entries(self, **request):
        responses = self.stub.Get(pb.GetRequest(**{"all": {}, "aft": "ALL"} | request))
        return [entry for response in responses for entry in response.entry]

    def flush(self, **request):
        return self.stub.Flush(pb.FlushRequest(**request or {"all": {}, "override": {}})).result

    def close(self):
        self._requests.put(None)
        try:
            list(self._responses)
        except grpc.RpcError:
            return
