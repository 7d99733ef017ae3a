"""The receiver's two connections and its store.

A chunk is acknowledged once it is on disk. To wait for its whole parcel would stall at the broker's
limit of unacknowledged messages. Publishing has its own connection, so that reading can pause.
"""

import asyncio
import logging
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from paho.mqtt.client import MQTTMessage
from paho.mqtt.subscribeoptions import SubscribeOptions

from switchd.core.errors import InputError, quote
from switchd.daemon.store.database import Database
from switchd.daemon.store.writer import Values, Writer
from switchd.daemon.transports.mqtt.client.connection import BrokerError, Client, Session
from switchd.daemon.transports.mqtt.client.connector import Connector
from switchd.daemon.transports.mqtt.client.outbox import CHECK_SECONDS
from switchd.daemon.transports.mqtt.local.session import KeptSession
from switchd.daemon.transports.mqtt.messages import EXPIRY
from switchd.daemon.transports.mqtt.receiver.assembly import CHUNK, FINISHED, Assembly
from switchd.daemon.transports.mqtt.receiver.books import Books, gateway_name, in_words
from switchd.daemon.transports.mqtt.receiver.publisher import Publisher
from switchd.protocol import parcels
from switchd.protocol.broker import BrokerAddress
from switchd.protocol.limits import MIB
from switchd.protocol.topics import MAX_PREFIX_LENGTH, check_filter, without_overlap
from switchd.protocol.waiting import until

log = logging.getLogger(__name__)

CLIENT_ID = "switchd-receive"  # Fixed, so that the broker's queue outlives a lost store.
ANY_PREFIX = ["+/" * levels for levels in range(8)]  # Some brokers take 8 filters at once.
KEEPALIVE_SECONDS = 30
BACKLOG_BYTES = 8 * MIB  # Reading pauses while so much waits for the disk, or to be published.
REPORT_SECONDS, FLUSH_SECONDS = 60, 2


@dataclass(frozen=True)
class Options:
    address: BrokerAddress
    version: str
    client_id: str | None
    store: Path
    prefixes: list[str]
    buffer_bytes: int
    gateway_bytes: int


class Receiver:
    def __init__(self, options: Options) -> None:
        """Open the store and take up what it holds, or raise InputError."""
        self.options, self.books = options, Books()
        self.filters = without_overlap(map(_filter_for, options.prefixes or ANY_PREFIX))
        self._database = database = Database(options.store)
        rows, state = database.read()
        if "setup" in state or any(r.header.kind not in (CHUNK, FINISHED) for r in rows.values()):
            raise database.error("belongs to a gateway", "give the receiver its own")
        self._writer = writer = Writer(database, dict)
        self.assembly = Assembly(writer, self.books, options.buffer_bytes, options.gateway_bytes)
        try:
            self.assembly.restore(rows)
        except parcels.Damaged as error:
            raise database.damaged(f"a chunk cannot be read: {error}") from None
        self._session = KeptSession(writer, Values(state, writer), options.client_id or CLIENT_ID)
        self.client_id = self._session.client_id
        self._connector = Connector(
            options.address, options.version, KEEPALIVE_SECONDS, None, self.client_id, Session()
        )
        self._publisher = Publisher(self.assembly, self.books, KEEPALIVE_SECONDS, self._throttle)
        self._client: Client | None = None
        self._unwritten_bytes = 0
        self._is_stopping = False

    async def run(self, on_start: Callable[[], None]) -> None:
        """Work until SIGINT or SIGTERM. `on_start` is called after the first try to connect."""
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        self._database.reserve_journal()
        try:
            async with asyncio.TaskGroup() as group:
                jobs = self._writer.run(), self._connector.run(self._serve), self._report()
                tasks = [group.create_task(job) for job in jobs]
                await until(lambda: self._connector.has_tried() or stop.is_set(), FLUSH_SECONDS)
                on_start()
                await stop.wait()
                await self._flush()
                self.assembly.gaps.report(is_last=True)
                for task in tasks:
                    task.cancel()
        finally:
            self._writer.write_now()
            self._writer.close()

    def banner(self) -> list[str]:
        options, held = self.options, self.assembly.held()
        prefixes = ", ".join(p or "(none)" for p in options.prefixes) or "any, of up to 7 levels"
        state = "" if self._connector.connected else "  (not connected yet)"
        return [
            f"switchd receive: {options.address} as {self.client_id}{state}",
            f"Prefixes  {prefixes}",
            f"Store     {options.store}" + (f"  (unfinished parcels: {held:,})" if held else ""),
        ]

    def closing_notes(self) -> list[str]:
        lines = [f"Stopped; {in_words(self.books.total)}."]
        for prefix, counts in sorted(self.books.gateways.items()):
            lines.append(f"  From {gateway_name(prefix)}, {in_words(counts)}.")
        if held := self.assembly.held():
            lines.append(f"Unfinished parcels, which stay in the store: {held:,}")
        return lines

    async def _flush(self) -> None:
        """Finish what is complete, so that the next run repeats none of it."""
        self._is_stopping = True
        self._throttle()
        if self._client is not None:
            await until(
                lambda: not (self.assembly.complete_bytes or self._unwritten_bytes), FLUSH_SECONDS
            )
        if self._client is not None:
            self._connector.close(self._client)

    async def _serve(self, client: Client) -> None:
        self._session.connected(client)
        self._client, output = client, None
        try:
            client.on_pause = self._publisher.pump
            client.listen(self._take)
            output = await self._connector.second_connection(client, f"{self.client_id}-out")
            client.ended.add_done_callback(lambda _: output.disconnect())
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._publisher.serve(output))
                tasks.create_task(self._listen(client))
        finally:
            self._client = None
            if output is not None:
                output.disconnect()

    async def _listen(self, client: Client) -> None:
        with suppress(BrokerError):  # The connection's end tells the cause.
            await self._subscribe(client)
            self._connector.in_use(client)
            while not client.ended.done():
                await asyncio.wait([client.ended], timeout=CHECK_SECONDS)
                client.keep_alive(can_probe=True)
        client.abort("the broker did not answer the subscription")

    async def _subscribe(self, client: Client) -> None:
        options = SubscribeOptions(qos=1, retainHandling=2) if client.version == "5" else 1
        given = await client.wait_for(client.subscribe([(f, options) for f in self.filters]))
        for filter, reason in zip(self.filters, given, strict=False):
            if reason.is_failure:
                client.abort(f"the broker refused the subscription to {filter}; see --prefix")
                raise BrokerError(str(reason))
            if not reason.value:
                log.warning("the broker gives %s only at QoS 0, so a restart loses chunks", filter)
        self._session.subscribed(client, self.filters)

    def _take(self, message: MQTTMessage) -> None:
        acknowledge, payload = self._session.expect(message), bytes(message.payload)
        try:
            topic = message.topic
        except UnicodeDecodeError:  # Not every broker keeps these out.
            log.warning("a message whose topic is not UTF-8 is ignored")
        else:
            self._add_chunk(topic, message, payload)
        acknowledge()
        size = len(payload) + 1024  # With what keeps track of it.
        self._unwritten_bytes += size
        self._writer.after_commit(lambda: self._written(size))
        self._throttle()

    def _add_chunk(self, topic: str, message: MQTTMessage, payload: bytes) -> None:
        prefix = topic.removesuffix(parcels.TOPIC)
        if prefix == topic or prefix[-1:] not in ("", "/"):
            log.warning("the session also brings %s, which is ignored", quote(topic))
        elif len(prefix) > MAX_PREFIX_LENGTH:
            self.books.lose(prefix[:MAX_PREFIX_LENGTH], "damaged", "the prefix is too long")
        else:
            left = getattr(message.properties, EXPIRY, parcels.CHUNK_EXPIRY_SECONDS)
            self.assembly.add(prefix, payload, max(0, parcels.CHUNK_EXPIRY_SECONDS - left))

    def _written(self, size: int) -> None:
        self._unwritten_bytes -= size
        self._throttle()

    def _throttle(self) -> None:
        if self._client is not None:
            self._client.pause_reading(self._is_behind() or self._is_stopping)

    def _is_behind(self) -> bool:
        return max(self._unwritten_bytes, self.assembly.complete_bytes) > BACKLOG_BYTES

    async def _report(self) -> None:
        said = self.books.total.copy()
        while True:
            await asyncio.sleep(REPORT_SECONDS)
            if self._connector.connected and not (self._is_behind() or self._writer.error):
                self.assembly.pass_time(REPORT_SECONDS)
            if said != self.books.total:
                said = self.books.total.copy()
                log.info("so far, %s; parcels held: %d", in_words(said), self.assembly.held())


def _filter_for(prefix: str) -> str:
    try:
        if prefix[-1:] not in ("", "/") or "#" in prefix:
            raise InputError("it must end with /, and may have + for a level, as in sites/+/")
        return check_filter(prefix + parcels.TOPIC)
    except InputError as error:
        raise InputError(f"--prefix {quote(prefix)}: {error}") from None
