apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]
nameSuffix: -port1
labels:
  - pairs: {app.kubernetes.io/instance: port1}
    includeSelectors: true
configMapGenerator:
  - name: switchd
    behavior: merge
    literals:
      - SERVICE_NAME=switchd-port1
      - SWITCHD_NAME=port1
      - SWITCHD_MQTT=mqtt://mosquitto:1883
      - SWITCHD_MQTT_INPUT=switchd/port0/out
      - SWITCHD_RATE=800
