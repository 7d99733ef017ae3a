"""The daemon's bounds. docs/reference/reliability.md lists them for users."""

MIB = 2**20

MAX_MESSAGE_BYTES = 8 * MIB  # A request body with packets, or an MQTT message.
MAX_CONTROL_BYTES = 64 * 1024  # Any other request body.
MAX_HEAD_BYTES = 64 * 1024  # A request line and its headers.
UNFINISHED_BODY_BYTES = 128 * MIB  # Of all requests together.
WAITING_BATCH_BYTES = 128 * MIB  # Of the large batches that wait to be admitted.
MAX_CONNECTIONS = 2048
HEAD_SECONDS = 20
BODY_SECONDS = 60
KEEP_ALIVE_SECONDS = 75  # Longer than clients keep an idle connection.
MAX_BATCH = 100_000
MAX_PAYLOAD_BYTES = 4 * MIB  # Under the message limit, so that what leaves can enter the next port.
MAX_PAYLOAD_DEPTH = 64
MAX_HOPS = 32  # Ends a packet that goes round a loop of ports.
MAX_TOPIC_LENGTH = 1024
MAX_TOPIC_LEVELS = 128  # Mosquitto hangs up on a client that publishes with more than 200.
MIN_RATE, MAX_RATE = 0.001, 1_000_000

MAX_SHADOWS = 32

OPTIMUM_SPARE_PACKETS = 100_000  # What the live optimum remembers, beyond the capacity.
HISTORY_PACKETS = 50_000
MAX_EVENT_READERS = 64
EVENT_BACKLOG_BYTES = 4 * MIB  # For each reader.
OUTPUT_QUEUE_MESSAGES = 100_000
OUTPUT_QUEUE_BYTES = 64 * MIB
RECORDING_QUEUE_EVENTS = 500_000
CAPTURE_QUEUE_BYTES = 64 * MIB
