from switchd.daemon.observers.monitor import Monitor
from switchd.daemon.transports import Transport


class Udp(Transport):
    name = "UDP"

    @classmethod
    def create(cls, monitor: Monitor) -> Transport | None:
        return None
