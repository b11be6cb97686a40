# Workers keep their state in Kafka, so they need no volume and any number can run.
#   kubectl create secret generic streamscan --from-literal=KAFKA_PASSWORD=...
#   kubectl apply -f deploy/kubernetes/streamscan.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: streamscan
data:
  streamscan.yaml: |
    kafka:
      brokers: kafka:9093
      tls: {}
      sasl: {mechanism: SCRAM-SHA-512, username: streamscan, password: "${KAFKA_PASSWORD}"}
    monitors:
      - name: requests
        topic: requests
        slice: 1m
        lateness: 10s
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: streamscan
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: streamscan}
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamscan}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: streamscan
          image: streamscan:0.1.0  # build it from deploy/docker/Dockerfile, and push it to your registry
          envFrom:
            - secretRef: {name: streamscan}
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 5
            failureThreshold: 24
          livenessProbe:  # not /healthz, which also fails while Kafka is down
            httpGet: {path: /livez, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 2Gi}  # room for the process that fits a GP
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/streamscan, readOnly: true}
            - {name: cache, mountPath: /var/cache/streamscan}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: streamscan}}
        - {name: cache, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: streamscan
spec:
  clusterIP: None  # each worker shows its own shards, so address them one by one
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: streamscan}
  ports:
    - {name: http, port: 9464, targetPort: http}
