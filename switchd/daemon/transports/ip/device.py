"""One TUN device. If switchd made it, the kernel removes it when switchd ends, however it ends."""

import errno
import logging
import os
import socket
import struct
from contextlib import suppress
from pathlib import Path

from switchd.core.errors import InputError
from switchd.daemon.transports.ip.namespaces import DEVICE_TABLE, PRIVILEGES, Namespace, inside, ip

log = logging.getLogger(__name__)

WRITE_FAILURES = ("device_down", "write_failed")
QUEUE_PACKETS = 2000  # The kernel holds these for us, to ride out a burst or a stall.

_TUNSETIFF, _TUNGETIFF, _TUNGETDEVNETNS = 0x400454CA, 0x800454D2, 0x54E3
_IFF_TUN, _IFF_NO_PI = 0x0001, 0x1000
_REQUEST = struct.Struct("16sH22x")
_TX_DROPPED = 11  # Its column in /proc/net/dev.


class Device:
    def __init__(self, name: str, namespace: Namespace | None) -> None:
        self.name, self.namespace = name, namespace
        self.fd = -1
        self.is_ours = True
        self._drops_before = 0

    def __str__(self) -> str:
        return self.name + (f" in the namespace {self.namespace.name}" if self.namespace else "")

    def open(self) -> None:
        """Create the device, or attach to a persistent device of this name."""
        try:
            if self.namespace is None:
                self._attach()
            else:
                inside(self.namespace.fd, self._attach)
        except OSError as error:
            raise InputError(f"cannot open the TUN device {self}: {self._explain(error)}") from None
        self._drops_before = self.kernel_drops() or 0

    def _attach(self) -> None:
        with suppress(OSError):
            self.is_ours = not socket.if_nametoindex(self.name)
        self.fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        self._control(_TUNSETIFF, _REQUEST.pack(self.name.encode(), _IFF_TUN | _IFF_NO_PI))

    def _explain(self, error: OSError) -> str:
        if isinstance(error, PermissionError):
            return f"{error.strerror}; {PRIVILEGES}"
        if error.errno in (errno.ENOENT, errno.ENODEV):
            return "there is no /dev/net/tun; run `modprobe tun`, or give the container that device"
        if error.errno == errno.EBUSY:
            return "another program is using it"
        if error.errno == errno.EINVAL and not self.is_ours:
            return "a device of another kind has that name"
        return str(error.strerror)

    def bring_up(self, mtu: int) -> None:
        with suppress(InputError):  # With no link-local address, IPv6 sends nothing unasked.
            self.ip("link", "set", "dev", self.name, "addrgenmode", "none")
        self.ip("link", "set", "dev", self.name, "mtu", mtu, "txqueuelen", QUEUE_PACKETS, "up")

    def ip(self, *arguments: object) -> None:
        ip(*arguments, namespace=self.namespace.name if self.namespace else None)

    def write(self, packet: bytes) -> str | None:
        try:
            os.write(self.fd, packet)
        except OSError as error:
            if error.errno in (errno.EIO, errno.EBADF, errno.EBADFD):
                return "device_down"
            log.warning("the TUN device %s refused a packet: %s", self, error.strerror)
            return "write_failed"
        return None

    def kernel_drops(self) -> int | None:
        """Count the kernel's drops, even if the device has since been renamed or moved."""
        try:
            name = self._control(_TUNGETIFF, bytes(_REQUEST.size)).partition(b"\0")[0]
            table = self._device_table()
        except (OSError, ValueError):
            return None
        for line in table.splitlines():
            device, _, columns = line.partition(b":")
            if device.strip() == name:
                return int(columns.split()[_TX_DROPPED]) - self._drops_before
        return None

    def _device_table(self) -> bytes:
        import fcntl

        if self.namespace is not None:
            return self.namespace.device_table()
        read = DEVICE_TABLE.read_bytes
        try:
            home = fcntl.ioctl(self.fd, _TUNGETDEVNETNS)
        except OSError:  # It takes privileges, and Linux 5.2.
            return read()
        try:
            is_here = os.path.samestat(os.fstat(home), Path("/proc/self/ns/net").stat())
            return read() if is_here else inside(home, read)
        finally:
            os.close(home)

    def _control(self, request: int, argument: bytes) -> bytes:
        import fcntl  # Windows has none.

        return fcntl.ioctl(self.fd, request, argument)

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1
