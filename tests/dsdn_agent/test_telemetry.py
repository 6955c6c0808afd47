"""The metrics against a real Prometheus, and the MQTT bridge against a real Mosquitto."""

import asyncio
import contextlib
import json
import re
import subprocess
import urllib.parse
import urllib.request

import aiomqtt
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support import ROOT, eventually, free_port, require_program

NAMES = ["a/#", '<script>alert("1")</script>\n+']
RULES = ROOT / "deploy" / "prometheus"
PANELS = json.loads((ROOT / "deploy" / "grafana" / "dsdn.json").read_text())["panels"]
DASHBOARD_QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


async def fetch(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with await asyncio.to_thread(opener.open, url, timeout=10) as response:
        return response.read().decode()


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
async def targets(network):
    addresses = [f"127.0.0.1:{free_port()}" for _ in NAMES]
    for node, address in zip(network.describe([NAMES]).nodes.values(), addresses, strict=True):
        node.settings["metrics"] = {"listen": address}
    network[NAMES[0]].settings["demand"] = {"static": [{"target": NAMES[1], "bps": "1.8G"}]}
    await network.up()
    await network.settled()
    return addresses


async def test_promtool_passes_the_metrics_and_names_stay_text(targets):
    text = await fetch(f"http://{targets[0]}/metrics")
    check = subprocess.run(
        [require_program("promtool"), "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert (check.returncode, check.stderr) == (0, "")
    samples = {family.name: family.samples for family in text_string_to_metric_families(text)}
    assert samples["dsdn_adjacency_up"][0].labels["neighbor"] == NAMES[1]
    unplaced = {each.labels["class"]: each.value for each in samples["dsdn_unplaced_demand_bytes_per_second"]}
    assert 8 * unplaced["default"] == pytest.approx(0.8e9, rel=0.001)
    assert samples["dsdn_unprotected_links"][0].value == 1


async def test_every_dashboard_query_and_alert_names_a_metric_that_exists(targets):
    text = await fetch(f"http://{targets[0]}/metrics")
    exported = {sample.name for family in text_string_to_metric_families(text) for sample in family.samples}
    rules = yaml.safe_load((RULES / "alerts.yml").read_text())["groups"][0]["rules"]
    named = set(re.findall(r"dsdn_\w+", " ".join(DASHBOARD_QUERIES + [rule["expr"] for rule in rules])))
    assert len(named) > 15 and named <= exported


def test_the_alert_rules_pass_their_unit_tests():
    subprocess.run([require_program("promtool"), "test", "rules", RULES / "alerts.test.yml"], check=True)


async def test_prometheus_scrapes_the_agents_and_answers_every_dashboard_query(network, targets):
    scrape = {"job_name": "dsdn", "scrape_interval": "200ms", "static_configs": [{"targets": targets}]}
    config, address = network.directory / "prometheus.yml", f"127.0.0.1:{free_port()}"
    config.write_text(yaml.safe_dump({"scrape_configs": [scrape], "rule_files": [str(RULES / "alerts.yml")]}))

    async def query(expression):
        expression = expression.replace("$instance", ".*").replace("$__rate_interval", "1m")
        reply = await fetch(f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        return json.loads(reply)["data"]["result"]

    async def scraped():
        with contextlib.suppress(OSError):
            return len(await query("count_over_time(dsdn_info[1m]) > 2")) == 2

    flags = (
        f"--config.file={config}",
        f"--web.listen-address={address}",
        f"--storage.tsdb.path={network.directory}/db",
    )
    with running(require_program("prometheus"), *flags):
        await eventually(scraped, "three scrapes", seconds=60)
        assert sorted(each["metric"]["router"] for each in await query("dsdn_info")) == sorted(NAMES)
        for expression in DASHBOARD_QUERIES:
            assert await query(expression), expression


@contextlib.asynccontextmanager
async def subscribed(port):
    """Yields a function that waits for a message on a topic."""

    async def listening():
        with contextlib.suppress(OSError):
            (await asyncio.open_connection("127.0.0.1", port))[1].close()
            return True

    await eventually(listening, "the broker")
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("dsdn/#", qos=1)

        async def hear(topic, wanted=lambda _: True):
            async with asyncio.timeout(30):
                async for message in client.messages:
                    if message.topic.value == topic and wanted(payload := json.loads(message.payload)):
                        return payload

        yield hear


async def test_mosquitto_gets_events_and_status_also_after_its_restart(network):
    port, topic = free_port(), "dsdn/a%2F%23"
    broker = require_program("mosquitto"), "-p", str(port)
    node = network.describe([NAMES])[NAMES[0]]
    node.settings["mqtt"] = {"broker": f"127.0.0.1:{port}"}
    await network.up()
    await network.settled()

    for up, word in ((False, "is down"), (True, "is up")):
        with running(*broker):
            async with subscribed(port) as hear:
                assert (await hear(f"{topic}/status"))["router"] == NAMES[0]
                network.set_link(*NAMES, up=up)
                event = await hear(
                    f"{topic}/events/adjacency", lambda event, word=word: word in event["text"]
                )
                assert event["text"].startswith(NAMES[1])
        await network.settled(2 if up else 1, among=NAMES[:1])

    with running(*broker):
        async with subscribed(port) as hear:
            await hear(f"{topic}/status", lambda status: status["online"])
            await network.stop(NAMES[0], "agent")
        async with subscribed(port) as hear:
            assert await hear(f"{topic}/status") == {"router": NAMES[0], "online": False}


async def test_a_broker_that_accepts_and_never_answers_does_not_touch_routing(network):
    connections = []
    async with await asyncio.start_server(
        lambda _, writer: connections.append(writer), "127.0.0.1"
    ) as silent:
        await network.describe(
            ["AB"], mqtt={"broker": f"127.0.0.1:{silent.sockets[0].getsockname()[1]}"}
        ).up()
        await eventually(lambda: len(connections) >= 2, "both agents to connect")
        await network.settled()
        assert not network["A"].status.problems
        for connection in connections:
            connection.close()
