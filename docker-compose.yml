# docker compose up                      then open http://127.0.0.1:3000
# docker compose --profile two-hops up   adds a second, slower port behind the first
# docker compose --profile gateway up    adds an edge broker, a gateway, a far broker and a receiver
# docker compose --profile bad-link up  adds a sensor that reaches its broker across a 3G link
name: switchd

x-switchd: &switchd
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-often: &often
  interval: 3s
  timeout: 3s
  retries: 10
  start_period: 30s

x-mosquitto: &mosquitto
  image: eclipse-mosquitto:2.0.22
  restart: unless-stopped
  volumes:
    - ./deploy/mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
  healthcheck:
    <<: *often
    test: [CMD, mosquitto_pub, -h, 127.0.0.1, -p, "1883", -q, "1", -t, health, -n]

services:
  mosquitto:
    <<: *mosquitto
    ports: ["127.0.0.1:${MQTT_PORT:-1883}:1883"]

  switchd:
    <<: *switchd
    environment:
      SWITCHD_NAME: port0
      SWITCHD_MQTT: mqtt://mosquitto:1883
      SWITCHD_RATE: ${SWITCHD_RATE:-200}
      SWITCHD_SCHEDULER: ${SWITCHD_SCHEDULER:-mix-r}
      SWITCHD_SHADOW: fifo edf greedy guarded
    ports: ["127.0.0.1:${HTTP_PORT:-8080}:8080"]
    depends_on:
      mosquitto: {condition: service_healthy}

  second-hop:
    <<: *switchd
    profiles: [two-hops]
    environment:
      SWITCHD_NAME: port1
      SWITCHD_MQTT: mqtt://mosquitto:1883
      SWITCHD_MQTT_INPUT: switchd/port0/out
      SWITCHD_RATE: "150"
      SWITCHD_SHADOW: fifo greedy
    ports: ["127.0.0.1:${SECOND_HTTP_PORT:-8081}:8080"]
    depends_on:
      switchd: {condition: service_healthy}

  edge-broker:
    <<: *mosquitto
    profiles: [gateway]
    volumes:
      - ./deploy/gateway/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - edge-broker-data:/mosquitto/data
    ports: ["127.0.0.1:${EDGE_MQTT_PORT:-1884}:1883"]

  far-broker:
    <<: *mosquitto
    profiles: [gateway]
    ports: ["127.0.0.1:${FAR_MQTT_PORT:-1885}:1883"]

  # It does not wait for the far broker: a gateway starts without its uplink.
  gateway:
    <<: *switchd
    profiles: [gateway]
    environment:
      SWITCHD_NAME: gateway
      SWITCHD_CONFIG: /etc/switchd/gateway.toml
      SWITCHD_MQTT: mqtt://edge-broker:1883
      SWITCHD_UPLINK: mqtt://far-broker:1883
      SWITCHD_STORE: /var/lib/switchd
      SWITCHD_SHADOW: fifo greedy
    volumes:
      - ./deploy/gateway/gateway.toml:/etc/switchd/gateway.toml:ro
      - gateway-store:/var/lib/switchd
    ports: ["127.0.0.1:${GATEWAY_HTTP_PORT:-8082}:8080"]
    depends_on:
      edge-broker: {condition: service_healthy}

  receiver:
    <<: *switchd
    profiles: [gateway]
    command: [receive, --prefix, sites/+/]
    environment:
      SWITCHD_MQTT: mqtt://far-broker:1883
      SWITCHD_STORE: /var/lib/switchd
    volumes: ["receiver-store:/var/lib/switchd"]
    healthcheck: {disable: true}
    depends_on:
      far-broker: {condition: service_healthy}

  # The sensor and its broker share no network, so the only way between them is the link.
  sensor:
    image: eclipse-mosquitto:2.0.22
    profiles: [bad-link]
    restart: unless-stopped
    command: [mosquitto_pub, -h, link, -p, "1883", -q, "1", -t, sensor/temperature, -m, "21.5", --repeat, "1000000", --repeat-delay, "1"]
    networks: [field]
    depends_on:
      link: {condition: service_healthy}

  link:
    <<: *switchd
    profiles: [bad-link]
    environment:
      SWITCHD_NAME: link
      SWITCHD_TCP: 0.0.0.0:1883=cloud-broker:1883
      SWITCHD_PROFILE: ${LINK_PROFILE:-3g}
    networks: [field, cloud, default] # The last is for Prometheus.
    ports: ["127.0.0.1:${LINK_HTTP_PORT:-8083}:8080"]
    depends_on:
      cloud-broker: {condition: service_healthy}

  cloud-broker:
    <<: *mosquitto
    profiles: [bad-link]
    networks: [cloud]
    ports: ["127.0.0.1:${CLOUD_MQTT_PORT:-1886}:1883"]

  feed:
    <<: *switchd
    command: [feed, --to, "mqtt://mosquitto:1883", --workload, "waves:period=12000", --load, "1.4", --forever]
    healthcheck: {disable: true}
    depends_on:
      switchd: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.13.2
    restart: unless-stopped
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
    healthcheck:
      <<: *often
      test: [CMD, promtool, query, instant, "http://127.0.0.1:9090", "1"]
    depends_on:
      switchd: {condition: service_healthy}

  grafana:
    image: grafana/grafana:13.2.3
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/switchd.json
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      <<: *often
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
    depends_on:
      prometheus: {condition: service_healthy}

networks:
  field:
  cloud:

volumes:
  edge-broker-data:
  receiver-store:
  gateway-store:
