# Expects Kafka, Redis, an image built from the Dockerfile, and a Secret:
#   kubectl create secret generic survstream --from-file=kafka-password --from-file=redis-password
apiVersion: v1
kind: ConfigMap
metadata:
  name: survstream
data:
  config.toml: |
    [model]
    name = "colon"

    [model.covariates]
    age = {}
    sex = { levels = ["Female", "Male"] }

    [release]
    min_cases = 30
    min_events = 16
    min_new_cases = 10

    [kafka]
    bootstrap_servers = "kafka:9093"
    partitions = 6
    client = { "security.protocol" = "SASL_SSL", "sasl.mechanism" = "SCRAM-SHA-512", "sasl.username" = "survstream" }

    [redis]
    url = "rediss://redis:6379/0"

    [log]
    format = "json"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: survstream
spec:
  replicas: 2
  selector:
    matchLabels: { app: survstream }
  template:
    metadata:
      labels: { app: survstream }
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      containers:
        - name: survstream
          image: survstream:0.1.0
          env:
            - { name: SURVSTREAM_KAFKA__PASSWORD_FILE, value: /run/secrets/survstream/kafka-password }
            - { name: SURVSTREAM_REDIS__PASSWORD_FILE, value: /run/secrets/survstream/redis-password }
          ports:
            - { name: http, containerPort: 8000 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 15
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/survstream, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/survstream, readOnly: true }
      volumes:
        - { name: config, configMap: { name: survstream } }
        - { name: secrets, secret: { secretName: survstream } }
---
apiVersion: v1
kind: Service
metadata:
  name: survstream
spec:
  # Headless, so that Prometheus can find each replica by DNS. One that is not ready still
  # has to be scraped, and still shows the latest estimate.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: survstream }
  ports:
    - { name: http, port: 8000, targetPort: http }
