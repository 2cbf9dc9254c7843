# Instead of kubernetes.yaml: pods that share nothing, so that one failure stops only its markets.
# Pod i runs markets i, i + replicas, and so on, with its own volume.
# Set the image and the brokers. The pod-index label needs Kubernetes 1.28 or later.
apiVersion: v1
kind: ConfigMap
metadata:
  name: stalewatch
data:
  # Keep `processes` equal to `replicas`. A market that changes pod leaves its state behind.
  config.toml: |
    out = "/data/out"
    state = "/data/state"
    processes = 2

    [markets.us]
    calendar = "XNYS"
    source = { type = "kafka", brokers = ["kafka:9092"], topic = "bars-us" }

    [markets.london]
    calendar = "XLON"
    source = { type = "kafka", brokers = ["kafka:9092"], topic = "bars-london" }
---
apiVersion: v1
kind: Service
metadata:
  name: stalewatch
  labels: {app.kubernetes.io/name: stalewatch}
spec:
  clusterIP: None
  # A pod is not ready until its markets have warmed up, but must be scraped all along.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: stalewatch}
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stalewatch
spec:
  serviceName: stalewatch
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: stalewatch}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stalewatch}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # A stop takes under 10 seconds, unless it has to wait for the compiler.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: stalewatch
          image: stalewatch:0.2.0
          args: [run, /etc/stalewatch/config.toml, --host, 0.0.0.0]
          env:
            - name: STALEWATCH_PROCESS_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          # Vendor keys, SASL passwords and notification URLs, if any.
          envFrom:
            - secretRef: {name: stalewatch, optional: true}
          ports:
            - {name: http, containerPort: 9464}
          # Warming up on history files can take minutes.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
            periodSeconds: 10
            failureThreshold: 180
          # /healthz fails once the dataflow has stood still for two minutes. This adds three more,
          # which is ample for a first start, which compiles for about 20 seconds.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            failureThreshold: 9
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/stalewatch, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: stalewatch}}
        - {name: scratch, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
