"""Output to the uplink. A message is sent until it is taken, stale, or shown to be at fault."""

import asyncio
import logging
from math import inf
from time import monotonic

from paho.mqtt.reasoncodes import ReasonCode

from switchd.core.errors import quote
from switchd.daemon.seam import Outlet
from switchd.daemon.settings.mqtt import MqttSettings
from switchd.daemon.transports.mqtt.client import codes
from switchd.daemon.transports.mqtt.client.connection import Client, Ending
from switchd.daemon.transports.mqtt.client.meter import Meter
from switchd.daemon.transports.mqtt.client.outbox import Outbox, Report
from switchd.daemon.transports.mqtt.client.outgoing import LossReason, Outgoing
from switchd.daemon.transports.mqtt.client.sender import Sender
from switchd.daemon.transports.mqtt.client.window import UPLINK, fixed
from switchd.daemon.transports.mqtt.uplink.budget import Budget
from switchd.daemon.transports.mqtt.uplink.cap import Cap
from switchd.daemon.transports.mqtt.uplink.diagnosis import MOST_HANG_UPS, Diagnosis
from switchd.daemon.transports.mqtt.uplink.gate import Gate
from switchd.daemon.transports.mqtt.uplink.order import Order
from switchd.daemon.transports.mqtt.uplink.pace import Pace
from switchd.daemon.transports.mqtt.uplink.packing.packer import OutboxCalls, Packer
from switchd.daemon.transports.mqtt.uplink.retained import RetainedState
from switchd.daemon.transports.mqtt.uplink.retries import Retries
from switchd.daemon.transports.mqtt.uplink.urgency import Urgency

log = logging.getLogger(__name__)

LONG_ROUND_TRIP = 0.02
QUOTA_SECONDS = 5
STEP_SECONDS = 3  # How long a step of the clock waits for an uplink that does not answer.
# The wait before a third try, with a round trip. It doubles, and further if connections end.
FIRST_WAIT, LONGEST_WAIT, LONGEST_SUSPECT_WAIT = 0.25, 30, 600
BRIEF_SECONDS, BURST_MESSAGES = 5, 10


class UplinkOutbox(Outbox):
    """Sends what leaves the port, taking turns with retries, retained state and chunks."""

    is_far = True

    def __init__(self, settings: MqttSettings, outlet: Outlet, report: Report) -> None:
        tuning = UPLINK if settings.uplink_window is None else fixed(settings.uplink_window)
        super().__init__(outlet, settings.mqtt_keepalive, tuning, report)
        self.pace = Pace(settings.uplink_max_messages)
        self._cap = Cap(outlet, self._schedule)
        self.meter = Meter(self._cap)
        self.budget: Budget | None = None
        self.retained = RetainedState(outlet.port.values)
        self._retries, self._diagnosis = Retries(), Diagnosis()
        self._gate = Gate(outlet, self._has_room, self._is_in_service, self._schedule)
        self._urgency = Urgency(outlet, self._gate, self._packets, self._retries, self._schedule)
        calls = OutboxCalls(
            self._settle,
            self._is_stale,
            self._retries.__contains__,
            self._schedule,
            self._commit_retained,
        )
        self.packer = Packer(outlet, settings.uplink_prefix, calls)
        self.has_receiver: bool | None = None  # As far as the broker's last answer shows.
        self.resent = 0
        self.left_qos_2_open = False  # Whether a QoS 2 exchange may be unfinished.
        self._takes_qos_2: bool | None = None
        self._serial = 0
        self._streams, self._retained_topics = Order(), Order()
        self._port_went_last = False
        self._connected_at = monotonic()
        self._moved_at = monotonic()  # When a message was last sent or answered.
        self._round_trip = 0.0
        self._cut_bursts = 0
        self._timer: asyncio.TimerHandle | None = None
        # The first and last moments of a spell in which the Receive Maximum held messages back.
        self._held_since = self._held_at = -inf
        self._has_warned_of_quota = False
        outlet.hold_steps_while(self._is_about_to_have_room)

    def begin(self, client: Client) -> None:
        """Prepare to serve a new connection."""
        self._connected_at, self._round_trip = monotonic(), client.round_trip
        self._retries.restart(self._connected_at, self._wait_before)
        self.packer.connected(client.limits.packet_bytes)
        if self.budget:
            self.budget.save()

    def _is_spent(self, queued: int = 0) -> bool:
        return self.budget is not None and self.budget.is_spent(self.meter.unwritten + queued)

    def _is_in_service(self) -> bool:
        return self.sender is not None and not self._is_spent()

    def avoid_qos_2(self) -> None:
        """Send at QoS 1 at most, so that no exchange is left open and the session can stay."""
        self._takes_qos_2 = False

    def put(self, message: Outgoing, may_pack: bool = True) -> None:
        self._port_went_last = True
        self._hold(message)
        if not (may_pack and self._offer_to_packer(message)):
            self._queue(message)
        self._gate.close_if_full()

    def _offer_to_packer(self, message: Outgoing) -> bool:
        """Say whether the packer takes a message. It has its own bound on what it holds."""
        self._held_bytes -= message.size
        self._urgency.release(message)
        if not (is_taken := self.packer.takes(message)):
            self._count_again(message)
        return is_taken

    def _count_again(self, message: Outgoing) -> None:
        self._held_bytes += message.size
        self._urgency.hold(message)

    def unacknowledged_bytes(self) -> int:
        return self._held_bytes

    def _hold(self, message: Outgoing) -> None:
        message.serial = self._serial = self._serial + 1
        self._streams.hold(_stream_of(message))
        self._urgency.hold(message)
        if message.retain:
            self._retained_topics.hold(message.topic)
        super()._hold(message)
        self._queued_bytes -= message.size  # Until it is known where it will wait.

    def _queue(self, message: Outgoing) -> None:
        if (stream := _stream_of(message)) in self._retries:
            self._retries.add(stream, message)
        else:
            self._queue_to_send(message)

    def _queue_to_send(self, message: Outgoing) -> None:
        self._urgency.queue(message)
        self._queued_bytes += message.size

    def _queue_again(self, messages: list[Outgoing]) -> None:
        """Sort these in with the queued ones, and move aside those of streams that are held."""
        messages = sorted([*messages, *self._packets], key=lambda message: message.serial)
        self._packets.clear()
        self._queued_bytes = 0
        for message in messages:
            self._queue(message)
        self._schedule()

    def _has_room(self) -> bool:
        """Say whether the port may send another packet."""
        if self._urgency.lets_port_send(self.sender):
            return True
        if (sender := self.sender) is None or self._alone is not None or self._retries.is_full():
            return False
        now, queued = monotonic(), len(self._packets)
        if queued and (self._packets[0].times_sent or self._goes_alone(self._packets[0])):
            return False
        if self.pace.wait(now, queued) or (self._port_went_last and self._retries.has_due(now)):
            return False
        if not self.packer.lets_port_send(now):
            return False
        if self._is_spent(self._queued_bytes):
            return False
        if not self._cap.has_room(self.meter.unwritten + self._queued_bytes, on_wire=True):
            return False
        return sender.has_room(queued, self._queued_bytes + self._gate.wire_bytes)

    def _is_about_to_have_room(self) -> bool:
        """Say whether a step of the clock should wait for an answer from the uplink.

        Otherwise the step would take a round trip for an outage.
        """
        if self.sender is None or not self._gate.is_closed:
            return False
        # Only the step itself can make room then.
        if self._cap.next_slot is not None or (self.sender.is_idle() and self._is_spent()):
            return self._is_scheduled
        now = monotonic()
        is_busy = self._held > 0 or self.pace.wait(now) > 0
        return (is_busy and now - self._moved_at < STEP_SECONDS) or self._is_scheduled

    def _pump(self) -> None:
        began = monotonic()
        super()._pump()
        self._gate.update()
        if self._timer is not None:
            self._timer.cancel()
        if (sender := self.sender) is None:
            return
        if sender.is_held_by_quota():
            self._warn_of_quota(sender)
        # A wait may have ended since it was looked at, so a moment just past counts too.
        moments = [self.pace.next_at, self._retries.next_due, *self.packer.moments()]
        moments += [sender.wake_at(), self._cap.wake_at(self.meter.unwritten, self._queued_bytes)]
        if (wake_at := min((when for when in moments if when > began), default=inf)) < inf:
            self._timer = asyncio.get_running_loop().call_later(wake_at - monotonic(), self._pump)

    def _may_send(self, sender: Sender) -> bool:
        if self._alone is not None or self.pace.wait(monotonic()):
            return False
        # An urgent message is first in the queue, unless it has to follow others of its stream.
        if self._is_spent() and not any(message.urgent for message in self._packets):
            return False
        return self._cap.has_room(self.meter.unwritten) and self._urgency.lets_next_go(sender)

    def _published(self, size: int) -> None:
        if size and self.sender is not None:
            self.meter.unwritten += size
            self._cap.published(size, self.sender.window.round_trip)
            if self.budget:
                self.budget.is_in_use = True

    def _send_next(self, sender: Sender) -> bool:
        if (urgent := self._urgency.take_retry(monotonic())) is not None:
            self._queue_to_send(urgent)
        if not (self._packets and self._packets[0].urgent) and not self._port.has_urgent():
            self._queue_chunk(self.packer.take_urgent(monotonic()))
        if not self._packets and (message := self._take_repeat(sender)) is not None:
            self._port_went_last = False
            self._queue_to_send(message)
        if not self._packets and self._may_send(sender):
            self._queue_chunk(self.packer.take(monotonic()))
        return super()._send_next(sender)

    def _queue_chunk(self, chunk: Outgoing | None) -> None:
        if chunk is not None:
            self._port_went_last = True  # So that retries and retained state get their turn.
            self._hold(chunk)
            self._queue(chunk)

    def _take_repeat(self, sender: Sender) -> Outgoing | None:
        """Return a retry or retained state, if one is due and it is not the port's turn."""
        has_retry = self._retries.has_due(monotonic())
        if not (has_retry or self.retained.has_due()) or not self._may_send(sender):
            return None
        port_waits = self._port.pending_packets and self.packer.lets_port_send(monotonic())
        if port_waits and not (self._port_went_last or self._retries.is_full()):
            return None
        if has_retry:
            return self._retries.take()
        if (message := self.retained.take(self._retained_topics.holds)) is not None:
            self._hold(message)
        return None if message is None or self._offer_to_packer(message) else message

    def _send(self, sender: Sender, message: Outgoing) -> None:
        message.sent_at = self._moved_at = now = monotonic()
        if message.is_withdrawn:
            return self._settle(message, "expired", "")
        if why := self._diagnosis.why_suspended(message.topic, now):
            return self._settle(message, "refused", why)
        if message.retain and self._retained_topics.is_overtaken(message.topic, message.serial):
            if not message.is_packet:
                return self._settle(message, "unconfirmed", "")
            self._clear_retain(message)
        if message.replaces and self._is_overtaken(message):
            return self._settle(message, "unconfirmed", "a later one of its topic has arrived")
        message.had_no_subscriber = False
        self.resent += message.times_sent > 0
        self.pace.sent(now)
        if not sender.can_probe:
            message.qos = max(message.qos, 1)  # The window needs an answer of some kind.
        if self._takes_qos_2 is False:
            message.qos = min(message.qos, 1)
        sender.wire_bytes, sender.wire_delay = self._gate.wire_bytes, self._gate.wire_delay
        super()._send(sender, message)

    def _clear_retain(self, message: Outgoing) -> None:
        """Keep an overtaken message from taking the place of newer state."""
        self._retained_topics.release(message.topic, message.serial, was_taken=False)
        message.retain = False

    def _commit_retained(self, message: Outgoing) -> None:
        if self._retained_topics.is_overtaken(message.topic, message.serial):
            self._clear_retain(message)
        else:
            self._retained_topics.commit(message.topic, message.serial)

    def _is_overtaken(self, message: Outgoing) -> bool:
        return self._streams.is_overtaken(_stream_of(message), message.serial)

    def _check(self, sender: Sender) -> None:
        super()._check(sender)
        self.packer.review()
        if self.budget:
            self.budget.review()
        now = self._port.clock.time()
        for message in self._retries.take_stale(lambda m: m.is_packet and self._is_stale(m, now)):
            if message.times_sent:
                self._settle(message, "unconfirmed", "its deadline passed between tries")
            else:
                self._settle(message, "expired", "")

    def _settle(self, message: Outgoing, loss: LossReason | None, why: str) -> None:
        self._moved_at = monotonic()
        if message.is_packed:
            self._count_again(message)
        if loss is None:
            self._accepted(message)
        self._urgency.release(message)
        self._streams.release(_stream_of(message), message.serial, loss is None)
        if message.retain:
            self._retained_topics.release(message.topic, message.serial, loss is None)
        super()._settle(message, loss, why)

    def _accepted(self, message: Outgoing) -> None:
        is_retained = message.retain and self.sender and self.sender.client.limits.retain
        if is_retained and message.is_packet:
            self.retained.remember(message)
        if message.is_packed:  # The broker has seen only its chunks.
            return
        self.pace.accepted(message.sent_at)
        self._diagnosis.accepted(message)
        if message.needs_subscriber:
            self._note_receiver(True, message.topic)
        if message.qos == 2:
            self._takes_qos_2 = True
        elif message.is_lowered and self._takes_qos_2 is None:
            self._takes_qos_2 = False
            log.warning("the uplink does not take QoS 2, so QoS 1 is used")

    def _not_taken(self, message: Outgoing, refusal: ReasonCode | None) -> None:
        code, now = refusal and refusal.value, monotonic()
        if code in codes.FORBIDDEN_TOPIC | codes.BAD_MESSAGE:
            return self._settle(message, "refused", str(refusal))
        if message is self._alone:
            self._alone = None
        message.failures += 1
        if message.qos == 2:
            self.left_qos_2_open = True
        if code == codes.NO_SUBSCRIBERS:
            message.had_no_subscriber = True
            self._note_receiver(False, message.topic)
        elif message.qos == 2 and not self._takes_qos_2:
            message.qos, message.is_lowered = 1, True
        elif code == codes.QUOTA_EXCEEDED or (
            message.failures == 1 and self.pace.is_one_of_many(message.sent_at)
        ):
            answer = f"answers '{refusal}'" if refusal else "does not answer all"
            self._slow_down(message.sent_at, answer, now)
        self._retry([message], now)

    def _note_receiver(self, is_there: bool, topic: str) -> None:
        if not is_there and self.has_receiver is not False:
            log.warning(
                "nothing subscribes to %s on the uplink, so chunks and batches wait until their "
                "deadlines; run `switchd receive` beside that broker",
                quote(topic),
            )
        elif is_there and self.has_receiver is False:
            log.info("the uplink now has a receiver")
        self.has_receiver = is_there

    def _slow_down(self, sent_at: float, sign: str, now: float) -> None:
        if self.pace.slow_down(sent_at, now):
            log.warning(
                "the uplink %s, so messages are sent again, more slowly; "
                "if it has a quota, give that as --uplink-max-messages",
                sign,
            )

    def _retry(self, messages: list[Outgoing], now: float) -> None:
        """Set messages aside until their next try, with the later ones of their streams."""
        for message in messages:
            stream: object = _stream_of(message)
            if message.failures > 1 and self._is_overtaken(message):
                stream = message.serial  # It is out of order already, so nothing waits for it.
            self._retries.hold(stream, now + self._wait_before(message))
            self._retries.add(stream, message)
        self._queue_again([])
        for message in messages:
            self._let_one_pass(message)

    def _let_one_pass(self, message: Outgoing) -> None:
        """Send the second message of a topic whose first keeps failing, to see if it is taken."""
        is_stuck = (message.hang_ups if message.is_suspect else message.failures) >= MOST_HANG_UPS
        if not is_stuck or message.was_reordered or message.stream not in (None, message.topic):
            return
        if message.topic in self._retries and (second := self._retries.take_second(message.topic)):
            message.was_reordered = second.was_reordered = True
            self._queue_to_send(second)

    def _wait_before(self, message: Outgoing) -> float:
        if message.failures < 2:
            return 0
        longest = LONGEST_SUSPECT_WAIT if message.is_suspect else LONGEST_WAIT
        return min((FIRST_WAIT + self._round_trip) * 2.0 ** min(message.failures - 2, 12), longest)

    def _goes_alone(self, message: Outgoing) -> bool:
        # Under keep_order, what followed a failing message would be taken before it.
        keeps_order = message.is_packet and message.stream is not None
        if keeps_order and message.failures > 1 and not self._is_overtaken(message):
            return True
        return self._diagnosis.goes_alone(message, monotonic())

    def _waits_for_connection(self) -> bool:
        return True

    def _clock_restarted(self) -> None:
        super()._clock_restarted()
        for message in [*self._retries, *self.packer]:
            message.left_port = message.due = 0

    def _connection_ended(self, sender: Sender) -> None:
        """Queue the unanswered messages again, unless one is shown to have caused the end."""
        unanswered, client, now = sender.unanswered(), sender.client, monotonic()
        self.left_qos_2_open |= any(message.qos == 2 for message in unanswered)
        if unanswered:
            client.met_unreadable_packet = False  # It was an answer, and no fault of MQTT 5.
        if unanswered and self._seems_over_quota(unanswered[0], client.ending, now):
            self._slow_down(unanswered[0].sent_at, "hangs up on bursts", now)
        if self._alone is None:
            # The path fails without them, so the suspects' failures may not have been their own.
            for message in self._retries:
                message.hang_ups = 0
                message.failures = max(min(message.failures, 2), message.failures - 2)
        suspects = self._diagnosis.suspects(unanswered, client.ending)
        is_sole = self._alone is not None or len(unanswered) == 1
        if client.ending.code in codes.FORBIDDEN_TOPIC:
            is_sole |= len({message.topic for message in unanswered}) == 1
        if self._alone in unanswered and suspects:
            suspects = [self._alone]
        for suspect in suspects:
            if not self._count_failure(suspect, sender, is_sole, now):
                unanswered.remove(suspect)
        waiting = [
            suspect for suspect in suspects if suspect in unanswered and suspect.failures > 1
        ]
        self._queue_again([message for message in unanswered if message not in waiting])
        self._retry(waiting, now)
        self._gate.update()

    def _seems_over_quota(self, first: Outgoing, ending: Ending, now: float) -> bool:
        """Say whether the connection ended because messages went too fast.

        In MQTT 3.1.1 the only sign is that connections keep ending in their first burst.
        """
        if now - self._connected_at > BRIEF_SECONDS:
            self._cut_bursts = 0
        elif not ending.is_ours and self.pace.taken_before(first.sent_at) >= BURST_MESSAGES:
            self._cut_bursts += 1
            if ending.code is None:
                return self._cut_bursts > 2
        return ending.code in codes.TOO_FAST

    def _count_failure(self, suspect: Outgoing, sender: Sender, is_sole: bool, now: float) -> bool:
        """Count a connection's end against a message. Returns False if it is now given up."""
        ending, why = sender.client.ending, None
        may_lack_qos_2 = suspect.qos == 2 and not self._takes_qos_2 and not ending.is_ours
        if may_lack_qos_2 and suspect.is_suspect:
            suspect.qos, suspect.is_lowered = 1, True
        elif is_sole:
            why = self._diagnosis.why_at_fault(suspect, ending, self._connected_at, now)
        if why is not None:
            self._settle(suspect, "refused", why)
            return False
        suspect.failures += 1
        suspect.is_suspect = True
        suspect.was_forbidden = ending.code in codes.FORBIDDEN_TOPIC
        if suspect.failures > 2 and not suspect.hang_ups:
            log.warning(
                "the connection keeps ending while a message of %s bytes on %s is on its way; "
                "the path may not stay up for long enough. It is tried until its deadline",
                f"{len(suspect.payload):,}",
                quote(suspect.topic),
            )
        return True

    def _warn_of_quota(self, sender: Sender) -> None:
        if self._has_warned_of_quota or sender.window.round_trip < LONG_ROUND_TRIP:
            return
        now = monotonic()
        if now - self._held_at >= QUOTA_SECONDS / 2:
            self._held_since = now
        self._held_at = now
        if now - self._held_since > QUOTA_SECONDS + 3 * sender.window.round_trip:
            self._has_warned_of_quota = True
            log.warning(
                "the uplink takes %d unacknowledged messages, which holds it to about "
                "%.0f a second; raise its Receive Maximum (max_inflight_messages in Mosquitto)",
                sender.quota,
                sender.quota / sender.window.round_trip,
            )


def _stream_of(message: Outgoing) -> str:
    return message.stream or message.topic
