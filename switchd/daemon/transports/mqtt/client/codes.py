"""The reason codes of MQTT 5 that the client acts on. paho gives those of 3.1.1 as these too."""

NO_SUBSCRIBERS = 0x10  # The broker took the message, but nobody subscribes to it.
UNSUPPORTED_VERSION, BAD_CLIENT_ID, NOT_AUTHORIZED = 0x84, 0x85, 0x87
TAKEN_OVER, BAD_TOPIC, QUOTA_EXCEEDED = 0x8E, 0x90, 0x97
BAD_ALIAS = 0x94
NO_RETAIN, NO_QOS = 0x9A, 0x9B
PARTICULAR = 0x83  # An error that is particular to this broker.

FORBIDDEN_TOPIC = {NOT_AUTHORIZED, BAD_TOPIC}
BAD_MESSAGE = {0x95, 0x99}  # Too large; not in the format that it claims.
TOO_FAST = {0x93, 0x96, QUOTA_EXCEEDED}  # Over the Receive Maximum, the rate or a quota.
BUSY = {0x88, 0x89, 0x9F, *TOO_FAST}  # Unavailable; busy; too many connections a second.
# No cause; unspecified; malformed; against the protocol; particular to this broker; or a
# feature that the broker did not say it lacks.
UNEXPLAINED = {0x00, 0x80, 0x81, 0x82, 0x83, NO_RETAIN, NO_QOS}
