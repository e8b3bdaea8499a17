apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: svpmu
spec:
  # The number of shards. Change it here: `kubectl scale` would leave SHARDS behind.
  replicas: 2
  serviceName: svpmu
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: svpmu
  template:
    metadata:
      labels:
        app.kubernetes.io/name: svpmu
    spec:
      # A Service named svpmu-anything would add SVPMU_* variables, which are errors if unknown.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: svpmu
          image: svpmu
          args: [serve, --config, /etc/svpmu/svpmu.toml]
          env:
            - name: POD_INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
            - name: SHARDS
              value: "set from replicas"
            - name: SVPMU_SHARD
              value: $(POD_INDEX)/$(SHARDS)
          ports:
            - {name: http, containerPort: 8000}
            - {name: c37118, containerPort: 4712}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          # An instance uses one core. With less, throttling would stall it for whole reports.
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/svpmu, readOnly: true}
            - {name: secrets, mountPath: /etc/svpmu-secrets, readOnly: true}
      volumes:
        - name: config
          configMap: {name: svpmu}
        - name: secrets
          secret: {secretName: svpmu, defaultMode: 0440}
