# Build deploy/image/Dockerfile, push it, and name it here. The tag defaults to the chart's appVersion.
image:
  repository: sidegate
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Required: the address that browsers use.
rootUrl: ""

# The app, like http://wiki:8080. Leave it empty to run as a gateway's auth backend.
upstreamUrl: ""

# generic, or grafana. For Grafana, set `config` as docs/grafana.md says.
app: generic

# The networks of the gateway's or ingress controller's pods. An auth backend needs them.
trustedProxies: []

# Required: a Secret of yours. Each of its keys is a file in /run/sidegate.
#   session_secret   from `sidegate keygen`
#   gateway_secret   for an auth backend: any long random text of letters and digits
#   redis_url        with redis.enabled
existingSecret: ""

# The rest of sidegate.toml, such as the provider. An edit reloads sidegate without a restart.
# It lands in a ConfigMap, so refer to secrets like this: "$__file{/run/sidegate/client_secret}".
config: ""

# More than one needs redis.enabled.
replicaCount: 1

# An external Redis instead of the volume.
redis:
  enabled: false

# The volume that holds keys, users and sign-outs without Redis. Uninstalling keeps it.
persistence:
  existingClaim: ""
  storageClass: ""
  size: 1Gi

# Both route rootUrl's host. For an auth backend they route only sidegate's own paths. Leave
# them off if you apply the recipe from `sidegate gateway NAME`, which has those routes too.
httpRoute:
  enabled: false
  parentRefs: []
ingress:
  enabled: false
  className: ""
  annotations: {}
  tlsSecretName: ""
# More paths for an auth backend, such as /api/datasources/proxy/uid/UID.
extraPaths: []

# It needs a network plugin that enforces policies.
networkPolicy:
  enabled: false
  # Required: the peers that may send requests, such as the gateway's namespace.
  from: []
  # Those that may read health and metrics. Empty is everyone.
  metricsFrom: []

# For the Prometheus operator.
serviceMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# Made only for several replicas.
podDisruptionBudget:
  enabled: true

resources:
  requests: {cpu: 20m, memory: 32Mi}
  # For the default max_connections and cache_mb; see docs/operation.md.
  limits: {cpu: "1", memory: 768Mi}

serviceAccountName: ""
podAnnotations: {}
podLabels: {}
extraEnv: []
nodeSelector: {}
tolerations: []
affinity: {}
