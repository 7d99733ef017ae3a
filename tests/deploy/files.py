import json
import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/switchd.json").read_text())


def compose_services():
    """With each ${VARIABLE:-default} at its default."""
    text = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", (ROOT / "docker-compose.yml").read_text())
    services = yaml.safe_load(text)["services"]
    for service in services.values():
        service["environment"] = {k: str(v) for k, v in service.get("environment", {}).items()}
    return services


def image_environment():
    return dict(re.findall(r"(SWITCHD_\w+)=(\S+)", (ROOT / "Dockerfile").read_text()))
