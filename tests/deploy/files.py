import json
import re
from pathlib import Path

import yaml

from tests.servers import Process, accepts_connections
from tests.support import program

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/switchd.json").read_text())
ROWS = {row["title"]: row for row in DASHBOARD["panels"] if row["type"] == "row"}
OPEN_PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
PANELS = OPEN_PANELS + [panel for row in ROWS.values() for panel in row["panels"]]


def compose_services():
    """With each ${VARIABLE:-default} at its default."""
    text = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", (ROOT / "docker-compose.yml").read_text())
    services = yaml.safe_load(text)["services"]
    for service in services.values():
        service["environment"] = {k: str(v) for k, v in service.get("environment", {}).items()}
    return services


def image_environment():
    return dict(re.findall(r"(SWITCHD_\w+)=(\S+)", (ROOT / "Dockerfile").read_text()))


def start_broker(service, port, folder, cleanup):
    """Run Mosquitto with a service's config, but on this port of loopback."""
    config = (ROOT / service["volumes"][0].split(":")[0]).read_text()
    config = "user root\n" + config.replace("/mosquitto/data", str(folder))
    file = folder / f"{port}.conf"
    file.write_text(config.replace("1883 0.0.0.0", f"{port} 127.0.0.1"))
    broker = Process([program("mosquitto"), "-c", file], folder)
    cleanup.callback(broker.kill)
    broker.wait_until(lambda: accepts_connections(port))
    return broker
