apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
labels:
  - pairs: {app.kubernetes.io/name: switchd}
    includeSelectors: true
configMapGenerator:
  - name: switchd
    literals:
      - SWITCHD_NAME=port0
      - SWITCHD_ALLOWED_HOST=
      - SERVICE_NAME=switchd # An overlay that renames the Service sets this too.
