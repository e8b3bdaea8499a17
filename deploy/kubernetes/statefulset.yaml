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
        # Otherwise every start would change the owner of thousands of records.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: svpmu
          image: svpmu
          args: [serve, --config, /etc/svpmu/svpmu.toml, --record, /var/lib/svpmu]
          env:
            - name: POD_INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
            - name: SHARDS
              value: "set from replicas"
            - name: SVPMU_SHARD
              value: $(POD_INDEX)/$(SHARDS)
            # For real-time priority, uncomment this. Below, set `add: [SYS_NICE]` in capabilities,
            # and allowPrivilegeEscalation to true.
            # - {name: SVPMU_REALTIME_PRIORITY, value: "10"}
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
          # The service uses one core, and the recorder's process a second one after a fault. With
          # a lower limit, throttling would stall the service for whole reports.
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {cpu: "2", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/svpmu, readOnly: true}
            - {name: secrets, mountPath: /etc/svpmu-secrets, readOnly: true}
            - {name: records, mountPath: /var/lib/svpmu}
      volumes:
        - name: config
          configMap: {name: svpmu}
        - name: secrets
          secret: {secretName: svpmu, defaultMode: 0440}
  # Each shard keeps up to recorder.max_mb, 1000 MB by default, of fault records.
  volumeClaimTemplates:
    - metadata: {name: records}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
