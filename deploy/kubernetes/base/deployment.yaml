apiVersion: apps/v1
kind: Deployment
metadata:
  name: switchd
spec:
  # A port's buffer is its state. Two pods would be two ports under one name, even in a rollout.
  replicas: 1
  strategy: {type: Recreate}
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
        prometheus.io/path: /metrics
    spec:
      # Otherwise a Service named switchd sets SWITCHD_PORT to a URL.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: switchd
          image: switchd:0.3.0
          envFrom:
            - configMapRef: {name: switchd}
            - secretRef: {name: switchd, optional: true}
          env:
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            # Pods of other namespaces say SERVICE.NAMESPACE, which looks like a public name.
            - name: SWITCHD_ALLOWED_HOST
              value: $(SERVICE_NAME).$(POD_NAMESPACE) $(SWITCHD_ALLOWED_HOST)
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            # One thread does the work. Under a limit of one core, throttling makes slots late.
            requests: {cpu: 250m, memory: 256Mi}
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
