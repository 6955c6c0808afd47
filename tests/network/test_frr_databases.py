"""`dsdn convert` on what real FRR routers print."""

import pytest

from dsdn_core.errors import InputError
from dsdn_topology.formats import ReadOptions, read_network
from tests.dsdn_topology.test_link_state import ISIS_NAMES, OSPF_NAMES, summary, wanted
from tests.network.frr_routers import frr_routers
from tests.network.support import require_namespaces
from tests.support import eventually

pytestmark = pytest.mark.lab

ROUTER, TE = "ip ospf database router", "ip ospf database opaque-area"
FORMS = [
    (("isis hostname", "isis database detail"), ISIS_NAMES, 6),
    (("isis database detail",), ISIS_NAMES, 6),
    ((ROUTER, "ip ospf database network", TE), OSPF_NAMES, 65534),
    ((f"{ROUTER} json", f"{TE} json"), OSPF_NAMES, 65534),
]


async def test_every_form_gives_the_network_that_was_built(tmp_path):
    require_namespaces()
    path = tmp_path / "database"
    with frr_routers() as show:
        for commands, names, overloaded_metric in FORMS:

            def is_read(commands=commands, names=names, metric=overloaded_metric):
                path.write_text(show("c", *commands))
                try:
                    return summary(
                        read_network(path, None, ReadOptions(capacity_bps=10**9)), names
                    ) == wanted(metric)
                except InputError:
                    return False

            await eventually(is_read, f"the network in {commands}", 90)
        for command in (
            "isis database",
            "isis database detail json",
            "ip ospf database",
            "ip ospf database json",
        ):
            path.write_text(show("c", command))
            with pytest.raises(InputError, match="give the output of: vtysh"):
                read_network(path)
