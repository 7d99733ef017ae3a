global:
  scrape_interval: 2s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: switchd
    static_configs:
      - targets: ["switchd:8080"]
        labels: {instance: port0}
      # It runs only in the two-hops profile, so it is not missed until it has been seen.
      - targets: ["second-hop:8080"]
        labels: {instance: port1, optional: "true"}
      - targets: ["gateway:8080"]
        labels: {instance: gateway, optional: "true"}
      - targets: ["link:8080"]
        labels: {instance: link, optional: "true"}
