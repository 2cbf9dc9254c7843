# A Bytewax cluster of two pods on one shared volume. See docs/deploy.md.
# Set the image, the brokers and the storage class, and make the Secret `stalewatch`, with
# STALEWATCH_TOKEN in it. The pod-index label needs Kubernetes 1.28 or later.
apiVersion: v1
kind: ConfigMap
metadata:
  name: stalewatch-cluster
data:
  # One address for each of `replicas`, in the pods' order.
  config.toml: |
    out = "/data/out"
    state = "/data/state"

    [cluster]
    addresses = [
        "stalewatch-cluster-0.stalewatch-cluster:2101",
        "stalewatch-cluster-1.stalewatch-cluster:2101",
    ]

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
  name: stalewatch-cluster
  labels: {app.kubernetes.io/name: stalewatch-cluster}
spec:
  clusterIP: None
  # Pods must find each other, and be scraped, before they are ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: stalewatch-cluster}
  ports:
    - {name: http, port: 9464, targetPort: http}
---
# Whoever reaches the cluster port can run code in the pod. Only a network plugin that enforces
# policies keeps others out.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: stalewatch-cluster
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: stalewatch-cluster}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 2101}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: stalewatch-cluster}
    - ports: [{port: 9464}]
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: stalewatch-cluster
spec:
  # Every pod mounts it, and file locks must hold between them.
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stalewatch-cluster
spec:
  serviceName: stalewatch-cluster
  replicas: 2
  # No pod runs until all do, and all must have one release and one configuration.
  podManagementPolicy: Parallel
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app.kubernetes.io/name: stalewatch-cluster}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stalewatch-cluster}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Time for every pod to finish its bar, or the compiler, and write a last snapshot.
      terminationGracePeriodSeconds: 120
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
            - name: STALEWATCH_TOKEN
              valueFrom:
                secretKeyRef: {name: stalewatch, key: STALEWATCH_TOKEN}
          # Vendor keys, SASL passwords and notification URLs, if any.
          envFrom:
            - secretRef: {name: stalewatch, optional: true}
          ports:
            - {name: http, containerPort: 9464}
            - {name: cluster, containerPort: 2101}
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
        - {name: config, configMap: {name: stalewatch-cluster}}
        - {name: data, persistentVolumeClaim: {claimName: stalewatch-cluster}}
        - {name: scratch, emptyDir: {}}
