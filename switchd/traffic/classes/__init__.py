"""The one classifier: which weight, deadline and flow a packet gets, whichever way it came."""

from switchd.traffic.classes.classifier import AUTO, Classifier
from switchd.traffic.classes.headers import Headers, ip_headers, udp_headers
from switchd.traffic.classes.rules import Service

__all__ = ["AUTO", "Classifier", "Headers", "Service", "ip_headers", "udp_headers"]
