# Two chained ports. They expect a broker behind a Service named mosquitto.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [port0, port1]
images:
  - {name: switchd, newName: registry.example.com/switchd}
