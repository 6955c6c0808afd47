import pytest

from dsdn_core.proto.debug_pb2 import PingResponse
from dsdn_ops.ping import lost_at


@pytest.mark.parametrize(
    ("returned", "hop"),
    [
        ([3, 3, 3], None),
        ([3, 0, 0], 1),
        ([0, 0, 0], 0),
        ([2, 1, 0], 2),
        ([3, 2, 1], 1),
        ([0, 3, 0], 2),
        ([2, 3, 3], None),
    ],
)
def test_the_hop_where_probes_die(returned, hop):
    assert lost_at(PingResponse.Path(hops=[{"sent": 3, "returned": each} for each in returned])) == hop
