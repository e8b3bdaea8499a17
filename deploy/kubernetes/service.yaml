# Headless: each shard has other streams, so a client names its shard, as svpmu-0.svpmu.
apiVersion: v1
kind: Service
metadata:
  name: svpmu
spec:
  clusterIP: None
  # A pod is not ready while its broker is down, but its C37.118 and metrics must stay reachable.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: svpmu
  ports:
    - {name: http, port: 8000, targetPort: http}
    - {name: c37118, port: 4712, targetPort: c37118}
