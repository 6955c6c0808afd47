import grpc
import pytest
from pydantic import ValidationError
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_ops.pki import create_authority, issue
from dsdn_router.config import RouterConfig
from dsdn_router.server import running_router
from tests.support import dsdn, free_port


@pytest.mark.parametrize(
    ("config", "text"),
    [
        ({"listen": "[::]:9340"}, "could reprogram"),
        ({"listen": {"address": "[::]:9340", "tls": {"cert": "c", "key": "k"}}}, "could reprogram"),
        ({"instances": {"a": {"dscp": [1]}, "b": {"dscp": [1]}}}, "DSCP 1 is in two"),
        ({"instances": {"DEFAULT": {}}}, "always exists"),
        ({"interfaces": {"eth1": {"mtu": 1500}}}, "set them in the kernel"),
    ],
)
def test_a_config_that_cannot_be_meant_is_refused(config, text):
    with pytest.raises(ValidationError, match=text):
        RouterConfig(**config)


def test_bad_input_exits_2_and_names_the_cause(tmp_path):
    file = tmp_path / "router.yaml"
    file.write_text("forwader: memory\n")
    for arguments, text in [(["check", file], "forwarder"), (["--listen", "nowhere"], "HOST:PORT")]:
        done = dsdn("router", *arguments)
        assert (done.returncode, text in done.stderr, "Traceback" in done.stderr) == (2, True, False)


async def test_a_second_router_is_refused(tmp_path):
    config = RouterConfig(forwarder="memory", listen=f"unix:{tmp_path}/s", state_dir=tmp_path)
    async with running_router(config):
        with pytest.raises(OperationError, match="already running"):
            async with running_router(config):
                pass


async def test_a_tls_listener_admits_only_its_authoritys_clients(tmp_path):
    tls = issue(create_authority(tmp_path / "ca"), "r1", tmp_path / "r1", hosts=["127.0.0.1"])
    address = f"127.0.0.1:{free_port()}"
    listener = {"address": address, "tls": {"ca": tls.ca, "cert": tls.cert, "key": tls.key}}

    async def capabilities(credentials):
        async with rpc.open_channel(address, credentials) as channel:
            return await gnmi_pb2_grpc.gNMIStub(channel).Capabilities(gnmi_pb2.CapabilityRequest())

    async with running_router(RouterConfig(forwarder="memory", listen=listener, state_dir=tmp_path)):
        assert (await capabilities(tls)).gNMI_version
        with pytest.raises(grpc.aio.AioRpcError):
            await capabilities(rpc.Tls(tls.ca))
