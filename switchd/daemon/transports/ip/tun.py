"""`--tun` and `--netns`: any IP traffic crosses the port, from one TUN device to another."""

import asyncio
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any, ClassVar

from prometheus_client.core import Metric
from pydantic import BaseModel, Field

from switchd.core.errors import InputError
from switchd.daemon.observers.metrics import counter
from switchd.daemon.seam import Inlet
from switchd.daemon.settings.ip import IpSettings
from switchd.daemon.transports import Banner
from switchd.daemon.transports.ip.base import LARGEST_PACKET, IpTransport
from switchd.daemon.transports.ip.counts import DirectionStatus
from switchd.daemon.transports.ip.device import WRITE_FAILURES, Device
from switchd.daemon.transports.ip.namespaces import Namespace
from switchd.daemon.transports.ip.pcap import Capture
from switchd.daemon.transports.ip.tun_reader import TunReader

log = logging.getLogger(__name__)

DEVICE_NAME = "switchd0"  # In each namespace, unless --tun names them.
IPV4 = ("10.200.0.1", "10.200.0.2")
IPV6 = ("fd00:200::1", "fd00:200::2")
LEAST_MTU = 1280  # Below this, Linux takes IPv6 off a device.


class DeviceStatus(BaseModel):
    name: str
    namespace: str | None
    addresses: list[str] = Field(description="Those that switchd gave it.")


class TunStatus(BaseModel):
    devices: list[DeviceStatus]
    error: str | None
    bypassed: int = Field(description="The kernel's own IPv6 messages, which skip the port.")
    forward: DirectionStatus
    back: DirectionStatus


class Tun(IpTransport):
    name, key = "TUN", "tun"
    status_types: ClassVar = {"tun": TunStatus}
    write_failures = WRITE_FAILURES

    def __init__(
        self, settings: IpSettings, inlet: Inlet, back: Inlet, capture: Capture, mtu: int
    ) -> None:
        super().__init__(settings, inlet, back, capture)
        self._mtu = min(max(mtu, LEAST_MTU), LARGEST_PACKET)

    async def open(self) -> None:
        if sys.platform != "linux":
            raise InputError("--tun and --netns need Linux; --udp works on this system too")
        self._loop = asyncio.get_running_loop()
        self._error: str | None = None
        self._readers: list[TunReader] = []
        self._devices: list[Device] = []
        self._addresses: tuple[list[str], list[str]] = ([], [])
        names = self.settings.tun or (DEVICE_NAME, DEVICE_NAME)
        namespaces = [name and self._enter(name) for name in self.settings.netns or (None, None)]
        for end, (name, namespace) in enumerate(zip(names, namespaces, strict=True)):
            self._devices.append(device := Device(name, namespace or None))
            self.cleanup.callback(self._close, device)
            device.open()
            if device.is_ours:
                device.bring_up(self._mtu)
            if namespace:
                self._give_addresses(device, end)

    def _enter(self, name: str) -> Namespace:
        namespace = self.cleanup.enter_context(closing(Namespace(name)))
        namespace.prepare()
        for address, device in namespace.addresses().items():
            if address in IPV4 + IPV6:
                raise InputError(
                    f"the namespace {name} already has the address {address}, on {device}; "
                    "use other namespaces, or --tun alone and addresses of your own"
                )
        return namespace

    def _give_addresses(self, device: Device, end: int) -> None:
        if not device.is_ours:
            raise InputError(f"there is already a device {device}; --tun A,B gives other names")
        device.ip("address", "add", IPV4[end], "peer", IPV4[1 - end], "dev", device.name)
        self._addresses[end].append(IPV4[end])
        with suppress(InputError):  # IPv6 may be turned off.
            device.ip("address", "add", f"{IPV6[end]}/126", "dev", device.name, "nodad")
            self._addresses[end].append(IPV6[end])

    def start_reading(self) -> None:
        near, far = self._devices
        for way, source, target in ((self.way_out, near, far), (self.way_back, far, near)):
            reader = TunReader(way, source, target, self.capture, self.goes_by_marks)
            self._readers.append(reader)
            self._loop.add_reader(source.fd, self._read, reader)

    def _read(self, reader: TunReader) -> None:
        if self._inlet.turns.play_overdue() and not reader.read():
            self._give_up(reader.source, f"the TUN device {reader.source} has been removed")

    def _bypassed(self) -> int:
        return sum(reader.bypassed for reader in self._readers)

    def check(self) -> None:
        for device in self._devices:
            if device.fd < 0:
                continue
            if device.namespace is not None and not device.namespace.exists():
                self._give_up(device, f"the namespace {device.namespace.name} has been removed")
                device.namespace.close()  # Or the kernel would keep it, and all devices in it.

    def _give_up(self, device: Device, error: str) -> None:
        """Stop using a device. The daemon goes on, for its books and its other transports."""
        self._error = self._error or error
        log.error("%s, so no more IP traffic can cross; start switchd again", error)
        self._close(device)

    def _close(self, device: Device) -> None:
        if device.fd >= 0:
            self._loop.remove_reader(device.fd)
        device.close()

    def count_kernel_drops(self) -> None:
        for device, counts in zip(self._devices, (self.forward, self.back), strict=True):
            counts.note_kernel_drops(device.kernel_drops())

    def reset(self) -> None:
        super().reset()
        for reader in self._readers:
            reader.bypassed = 0

    def why_not_ready(self) -> str | None:
        return self._error

    def banner(self) -> Banner:
        sudo = "sudo " if os.geteuid() != 0 or "SUDO_USER" in os.environ else ""
        if self.settings.netns:
            (a, b), (near, far) = self.settings.netns, map(", ".join, self._addresses)
            line = f"namespace {a} ({near}) -> namespace {b} ({far}), MTU {self._mtu}"
            commands = [
                f"ip netns exec {a} ping -c 5 {IPV4[1]}",
                f"ip netns exec {b} iperf3 --server --one-off --daemon",
                f"ip netns exec {a} iperf3 --client {IPV4[1]}",
            ]
        else:
            a, b = (device.name for device in self._devices)
            line = f"{a} -> {b}; two addresses in one namespace would talk past the port"
            commands = [
                command
                for name, (own, peer) in ((a, IPV4), (b, IPV4[::-1]))
                for command in (
                    f"ip netns add {name}",
                    f"ip link set dev {name} netns {name} up",
                    f"ip -n {name} address add {own} peer {peer} dev {name}",
                )
            ]
            commands.append(f"ip netns exec {a} ping -c 5 {IPV4[1]}")
        return Banner([f"TUN   {line}"], [sudo + each for each in commands], self.link_warnings())

    def status(self) -> dict[str, Any]:
        devices = [
            {"name": each.name, "namespace": each.namespace and each.namespace.name, "addresses": a}
            for each, a in zip(self._devices, self._addresses, strict=True)
        ]
        about = {"devices": devices, "error": self._error, "bypassed": self._bypassed()}
        return {"tun": about | self.directions()}

    def metrics(self) -> Iterator[Metric]:
        yield from super().metrics()
        yield counter("tun_bypassed", "The kernel's own IPv6 messages.", self._bypassed())

    def closing_warnings(self) -> list[str]:
        return super().closing_warnings() + ([self._error] if self._error else [])
