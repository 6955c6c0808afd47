"""Linux's own MPLS as a transit router. It pops the first of two labels one way, and the last the other."""

from tests.debian.guest import links
from tests.debian.guest.line import FAR, LABEL, PORT_ADDRESS
from tests.debian.guest.packets import arrives, journeys, labels_on_the_way, transfer, wait_until_carried
from tests.support import require_program


def test_linux_switches_our_labels(line):
    first, _, third, last = line.namespaces
    linux = line.spare
    for left, right in ((first, linux), (linux, third), (third, last)):
        links.ethernet(left, right)
    linux.run(require_program("modprobe"), "mpls_router")
    linux.run("sh", "-c", "cd /proc/sys/net/mpls; echo 1000 > platform_labels; echo 1 | tee conf/*t/input")
    for port, neighbour in (("left", "right"), ("right", "left")):
        route = f"route replace {LABEL[port]} via inet6 {PORT_ADDRESS[neighbour]} dev {port}"
        linux.run(require_program("ip"), "-family", "mpls", *route.split())
    line.program([line.routers[0], *line.routers[2:]])
    wait_until_carried(line)

    arrivals, value = [(each, "left") for each in (linux, third, last)], LABEL["right"]
    for address in FAR:
        seen = labels_on_the_way((line.near, line.far, address), arrivals)
        assert seen == [("mpls", (value, value)), ("mpls", (value,)), ("ip", ())]
    for journey in journeys(line):
        assert arrives(*journey, size=1500)
        assert transfer(*journey) == 1500
