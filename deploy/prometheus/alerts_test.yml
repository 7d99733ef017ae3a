# promtool test rules alerts_test.yml. In each case "bad" must alert and the others must not.
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - interval: 15s
    input_series:
      - {series: 'up{job="switchd", instance="bad"}', values: 0x20}
      - {series: 'up{job="switchd", instance="good"}', values: 1x20}
      - {series: 'up{job="switchd", instance="never", optional="true"}', values: 0x20}
      - {series: 'up{job="switchd", instance="bad-later", optional="true"}', values: 1 0x20}
    alert_rule_test:
      - {alertname: SwitchdPortDown, eval_time: 15s, exp_alerts: []}
      - alertname: SwitchdPortDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: switchd, instance: bad, severity: critical}
            exp_annotations: {summary: bad does not answer scrapes.}
          - exp_labels: {job: switchd, instance: bad-later, optional: "true", severity: critical}
            exp_annotations: {summary: bad-later does not answer scrapes.}

  - interval: 15s
    input_series:
      - {series: 'switchd_mqtt_connected{instance="bad"}', values: 1 0x20}
      - {series: 'switchd_mqtt_enabled{instance="bad"}', values: 1x20}
      - {series: 'switchd_mqtt_connected{instance="off"}', values: 0x20}
      - {series: 'switchd_mqtt_enabled{instance="off"}', values: 0x20}
    alert_rule_test:
      - alertname: SwitchdBrokerLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "bad has lost its MQTT broker, and what it sends is lost too."}

  - interval: 1m # Prometheus's default.
    input_series:
      - {series: 'switchd_slot_lateness_seconds_bucket{instance="bad", le="0.05"}', values: 0+50x20}
      - {series: 'switchd_slot_lateness_seconds_bucket{instance="bad", le="0.1"}', values: 0+100x20}
      - {series: 'switchd_slot_lateness_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x20}
      - {series: 'switchd_slot_lateness_seconds_bucket{instance="good", le="0.05"}', values: 0+100x20}
      - {series: 'switchd_slot_lateness_seconds_bucket{instance="good", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: SwitchdClockBehind
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: bad plays slots over 50 ms late. Lower its rate or give it more CPU.}

  - interval: 1m
    input_series:
      - {series: 'switchd_packets_dropped_total{instance="bad", reason="overflow"}', values: 0 0 1x30}
      - {series: 'switchd_packets_dropped_total{instance="good", reason="expired"}', values: 0+9x20}
    alert_rule_test:
      - alertname: SwitchdBufferOverflow
        eval_time: 2m30s
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "The buffer of bad overflows, so no scheduler's guarantee holds."}
      - {alertname: SwitchdBufferOverflow, eval_time: 8m, exp_alerts: []}

  - interval: 15s
    input_series:
      - {series: 'switchd_weight_received_total{instance="bad"}', values: 0+100x50}
      - {series: 'switchd_weight_dropped_total{instance="bad", reason="expired"}', values: 0+50x50}
      - {series: 'switchd_weight_received_total{instance="good"}', values: 0+100x50}
      - {series: 'switchd_weight_dropped_total{instance="good", reason="expired"}', values: 0+10x50}
      - {series: 'switchd_weight_dropped_total{instance="good", reason="withdrawn"}', values: 0+80x50}
      - {series: 'switchd_weight_dropped_total{instance="good", reason="superseded"}', values: 0+80x50}
    alert_rule_test:
      - alertname: SwitchdHighWeightedLoss
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: bad drops 50% of the weight offered.}

  - interval: 1m
    input_series:
      - {series: 'switchd_uplink_connected{instance="bad"}', values: 1 0x5}
      - {series: 'switchd_uplink_connected{instance="good"}', values: 1x6}
      - {series: 'switchd_mqtt_packets_undelivered_total{instance="bad", reason="refused"}', values: 0 0 1x5}
      - {series: 'switchd_mqtt_packets_undelivered_total{instance="good", reason="refused"}', values: 3x7}
      - {series: 'switchd_mqtt_packets_undelivered_total{instance="good", reason="superseded"}', values: 0+9x6}
    alert_rule_test:
      - alertname: SwitchdUplinkLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "bad has lost its uplink, so messages wait until their deadlines."}
      - alertname: SwitchdOutputUndelivered
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: bad has sent packets that its broker did not confirm.}
