"""Publishes events and a retained status to an MQTT broker."""

import asyncio
import contextlib
import json
import time
from urllib.parse import quote

import aiomqtt
import structlog
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

import dsdn_agent
from dsdn_agent.bus import Bus
from dsdn_agent.config import MqttConfig
from dsdn_agent.debug import tables
from dsdn_agent.debug.status import status as own_status
from dsdn_agent.pacing import Backoff
from dsdn_agent.subscription import Subscription
from dsdn_agent.tasks import race
from dsdn_core.ids import router_key
from dsdn_core.rpc import split_address

log = structlog.get_logger()

TIMEOUT_SECONDS = 10
KEEPALIVE_SECONDS = 15
# Long enough that an event usually goes out with its times filled in.
PAUSE_SECONDS = 0.5


class MqttBridge:
    """It reads the journal at its own pace, so after an outage it sends all that the journal still holds."""

    def __init__(self, bus: Bus, config: MqttConfig) -> None:
        self._bus = bus
        self._config = config
        self._router = bus.config.value.router_id
        # One level whatever the name: `/`, `+` and `#` are escaped.
        self._topic = f"{config.topic_prefix}/{quote(self._router, safe='')}"
        self._offline = json.dumps({"router": self._router, "online": False})
        self._started = time.monotonic()
        self._last_event = 0

    async def run(self) -> None:
        backoff, complained = Backoff(0.25, 5.0), False
        while True:
            try:
                async with self._client() as client:
                    log.info("connected to the MQTT broker", broker=self._config.broker)
                    backoff.reset()
                    complained = False
                    await self._serve(client)
            except (aiomqtt.MqttError, OSError) as error:
                if not complained:
                    log.warning("no MQTT broker", broker=self._config.broker, cause=str(error))
                complained = True
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
            await asyncio.sleep(backoff.delay())

    def _client(self) -> aiomqtt.Client:
        config = self._config
        host, port = split_address(config.broker)
        files = [str(path) if path else None for path in config.tls.files()[:3]] if config.tls else None
        return aiomqtt.Client(
            host,
            port,
            identifier=f"dsdn{router_key(self._router):016x}",
            username=config.username,
            password=config.password.get_secret_value() if config.password else None,
            tls_params=aiomqtt.TLSParameters(ca_certs=files[0], certfile=files[1], keyfile=files[2])
            if files
            else None,
            will=aiomqtt.Will(f"{self._topic}/status", self._offline, qos=1, retain=True),
            timeout=TIMEOUT_SECONDS,
            keepalive=KEEPALIVE_SECONDS,
        )

    async def _serve(self, client: aiomqtt.Client) -> None:
        async def until_disconnected() -> None:
            async for _ in client.messages:
                pass

        try:
            await race(until_disconnected(), self._publish(client))
        finally:
            # A clean disconnect cancels the will, so say the same ourselves.
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(f"{self._topic}/status", self._offline, qos=1, retain=True, timeout=0.5)

    async def _publish(self, client: aiomqtt.Client) -> None:
        bus, shown = self._bus, None
        with Subscription(
            bus.events, bus.view, bus.fib, bus.problems, bus.warnings, bus.adjacencies
        ) as inputs:
            while True:
                status = own_status(bus, dsdn_agent.version(), 0)
                status.ClearField("recent_placements")
                if status != shown:
                    shown, uptime = status, round(time.monotonic() - self._started, 3)
                    payload = _json(status, online=True, uptimeSeconds=uptime)
                    await client.publish(f"{self._topic}/status", payload, qos=1, retain=True)
                for entry in bus.events.value:
                    if entry.number > self._last_event and not entry.restored:
                        row = tables.event_row(self._router, entry)
                        await client.publish(f"{self._topic}/events/{row.kind}", _json(row), qos=1)
                        self._last_event = entry.number
                await inputs.wait()
                await asyncio.sleep(PAUSE_SECONDS)


def _json(message: Message, **extra: object) -> str:
    return json.dumps(MessageToDict(message, always_print_fields_with_no_presence=True) | extra)
