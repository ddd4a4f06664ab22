# Expects Kafka, Redis, an image built from the Dockerfile, and a Secret:
#   kubectl create secret generic survstream --from-file=kafka-password --from-file=redis-password \
#     --from-file=http-token --from-file=ca.pem
# ca.pem holds the authorities that signed Kafka's and Redis's certificates. If those are public,
# leave it out, with the two settings below that name it.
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

    [kafka.client]
    "security.protocol" = "SASL_SSL"
    "sasl.mechanism" = "SCRAM-SHA-512"
    "sasl.username" = "survstream"
    "ssl.ca.location" = "/run/secrets/survstream/ca.pem"

    [redis]
    url = "rediss://redis:6379/0?ssl_ca_certs=/run/secrets/survstream/ca.pem"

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
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: survstream
          image: survstream:0.3.0
          env:
            - { name: SURVSTREAM_KAFKA__PASSWORD_FILE, value: /run/secrets/survstream/kafka-password }
            - { name: SURVSTREAM_REDIS__PASSWORD_FILE, value: /run/secrets/survstream/redis-password }
            - { name: SURVSTREAM_HTTP__TOKEN_FILE, value: /run/secrets/survstream/http-token }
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
            # With track_cases, a refit holds every case in memory. This is enough for three
            # million cases of 5 terms; docs/production.md says how to size it for more.
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/survstream, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/survstream, readOnly: true }
            - { name: home, mountPath: /home/survstream } # for `state export`
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: survstream } }
        - { name: secrets, secret: { secretName: survstream } }
        - { name: home, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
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
