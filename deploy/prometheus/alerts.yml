# Windows are 5m, so that they hold several samples at Prometheus's default scrape interval of 1m.
groups:
  - name: switchd
    rules:
      - alert: SwitchdPortDown
        expr: up{job="switchd"} == 0 unless max_over_time(up{job="switchd", optional="true"}[6h]) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: SwitchdBrokerLost
        expr: switchd_mqtt_connected == 0 and switchd_mqtt_enabled == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost its MQTT broker, and what it sends is lost too."

      - alert: SwitchdUplinkLost
        expr: switchd_uplink_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost its uplink, so messages wait until their deadlines."

      # A message that a newer one replaced is no loss: its rule asked for that.
      - alert: SwitchdOutputUndelivered
        expr: sum by (job, instance) (increase(switchd_mqtt_packets_undelivered_total{reason!="superseded"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has sent packets that its broker did not confirm."

      - alert: SwitchdClockBehind
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(switchd_slot_lateness_seconds_bucket[5m]))) > 0.05
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} plays slots over 50 ms late. Lower its rate or give it more CPU."

      - alert: SwitchdBufferOverflow
        expr: sum by (job, instance) (rate(switchd_packets_dropped_total{reason="overflow"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The buffer of {{ $labels.instance }} overflows, so no scheduler's guarantee holds."

      - alert: SwitchdHighWeightedLoss
        expr: |
          sum by (job, instance, direction) (rate(switchd_weight_dropped_total{reason!~"withdrawn|superseded"}[5m]))
            / sum by (job, instance, direction) (rate(switchd_weight_received_total[5m])) > 0.4
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops {{ $value | humanizePercentage }} of the weight offered."
