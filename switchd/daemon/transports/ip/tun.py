from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.transports import Transport


class Tun(Transport):
    name = "TUN"

    @classmethod
    def create(cls, monitor: Monitor) -> Transport | None:
        return None
