apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]
nameSuffix: -port0
labels:
  - pairs: {app.kubernetes.io/instance: port0}
    includeSelectors: true
configMapGenerator:
  - name: switchd
    behavior: merge
    literals:
      - SERVICE_NAME=switchd-port0
      - SWITCHD_NAME=port0
      - SWITCHD_MQTT=mqtt://mosquitto:1883
