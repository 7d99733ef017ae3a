apiVersion: v1
kind: Service
metadata:
  name: switchd
spec:
  # A port that has lost its broker is not ready, yet its HTTP works, and it has no twin.
  publishNotReadyAddresses: true
  ports:
    - {name: http, port: 8080, targetPort: http}
