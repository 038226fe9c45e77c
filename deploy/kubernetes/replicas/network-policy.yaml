apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: stores
spec:
  podSelector:
    matchExpressions: [{key: app, operator: In, values: [redis, postgres]}]
  ingress:
    - from: [{podSelector: {matchLabels: {app: grafana}}}]
