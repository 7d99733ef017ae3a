"""Finding RTP (RFC 3550) on any port, and telling its audio from its video.

One packet proves little, since a quarter of all random bytes begin as RTP does. A stream is known
by a source id that stays while the sequence number rises. Encryption leaves both in the clear.
"""

from struct import Struct

from switchd.traffic.classes.applications import RTP_AUDIO, RTP_VIDEO, Application

HEADER = Struct("!BBHI4s")  # Version, payload type, sequence number, timestamp, source id.

_ENOUGH_VOTES = 64
_MOST_LOST = 100
# RFC 3551 fixes the payload types below 35. Those of audio come first.
_FIRST_VIDEO_TYPE, _FIRST_DYNAMIC_TYPE = 24, 35
_LARGE = 500  # Bytes. Few packets of speech are as long.


def could_be_rtp(data: bytes) -> bool:
    """Say whether a datagram begins like RTP. A second byte from 192 to 223 means RTCP."""
    return len(data) >= HEADER.size and data[0] >> 6 == 2 and not 192 <= data[1] <= 223


def by_size_alone(length: int) -> Application:
    return RTP_VIDEO if length > _LARGE else RTP_AUDIO


class RtpStream:
    """Packets that may be one RTP stream. `application` is the verdict so far."""

    __slots__ = ("_audio", "_needed", "_sequence", "_timestamp", "_video", "application")

    def __init__(self, otherwise: Application | None, *, is_certain: bool) -> None:
        self.application = otherwise
        # On a port that belongs to something else it takes more to convince.
        self._needed = 0 if is_certain else 1 if otherwise is None else 4
        self._sequence: int | None = None
        self._timestamp = self._audio = self._video = 0

    def see(self, data: bytes, length: int) -> None:
        if self._audio + self._video >= _ENOUGH_VOTES:
            return
        _, kind, sequence, timestamp, _ = HEADER.unpack_from(data)
        kind &= 0x7F
        if self._sequence is not None and 0 < (sequence - self._sequence) % 2**16 <= _MOST_LOST:
            self._needed -= 1
            step = (timestamp - self._timestamp) % 2**32
            if kind < _FIRST_DYNAMIC_TYPE:
                is_video = kind >= _FIRST_VIDEO_TYPE
            else:
                is_video = _steps_like_video(step, length)
            self._video += is_video
            self._audio += not is_video
        self._sequence, self._timestamp = sequence, timestamp
        if self._needed > 0:
            return
        if self._audio or self._video:
            self.application = RTP_VIDEO if 2 * self._video > self._audio else RTP_AUDIO
        elif kind < _FIRST_DYNAMIC_TYPE:
            self.application = RTP_VIDEO if kind >= _FIRST_VIDEO_TYPE else RTP_AUDIO
        else:
            self.application = by_size_alone(length)


def _steps_like_video(step: int, length: int) -> bool:
    """Say whether a step in RTP timestamps is more like video than audio.

    Video's clock runs at 90 kHz, and the packets of one picture share a timestamp. Audio's clock
    counts samples, in the frame sizes that codecs use.
    """
    if step == 0:
        return length > 60  # A key press repeats its timestamp too, in tiny packets.
    if step >= 2**31 or step % 750 == 0:  # Pictures out of order, or at a common rate.
        return True
    return step > 1400 and all(step % samples for samples in (160, 441, 1024, 1152, 1536))
