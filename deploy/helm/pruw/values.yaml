image:
  # Build it from the Dockerfile, and push it where your cluster can pull it.
  repository: pruw
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# error, warn, info (with a line for each request) or "off". All but "off" keep the audit trail.
logLevel: info

# One node. A model's nodes must have different operators, so this has no replicas.
node:
  enabled: false
  # Where the owner, the conductor and trainers reach it, such as https://node.example.org:7400.
  url: ""
  port: 7400
  # An existing Secret whose key `sha256` is the hash of the admin token. Without one, the node
  # draws a token at its first start.
  adminTokenSecret: ""
  # An existing Secret with `tls.crt` and `tls.key`. Without one, the node signs its own.
  tlsSecret: ""
  # Only for links that something else encrypts.
  plainHttp: false
  # Those of docs/run/limits.md, such as `kept_rounds: 10`.
  limits: {}
  storage:
    size: 20Gi
    # The cluster's default, if empty.
    className: ""
  resources:
    requests: { cpu: 500m, memory: 2Gi }
  service:
    type: ClusterIP
    annotations: {}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# The conductor of one model. It keeps no state, so any number may run.
conductor:
  enabled: false
  replicas: 2
  port: 7399
  # An existing Secret with the key `conductor.key`.
  keySecret: ""
  # An existing Secret with `tls.crt` and `tls.key`. It needs this or plainHttp.
  tlsSecret: ""
  plainHttp: false
  # With 0 for both, it closes a round only when it is asked to.
  closeAfterUpdates: 0
  closeAfterSeconds: 0
  # More variables, such as HTTPS_PROXY.
  env: []
  resources:
    requests: { cpu: 250m, memory: 512Mi }
  service:
    type: ClusterIP
    annotations: {}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# These need the Prometheus Operator.
monitoring:
  podMonitor: false
  # The rules in alerts.yaml. They cover all releases, so turn them on in one.
  alerts: false
  # The labels by which your Prometheus finds both.
  labels: {}
