# ingress-nginx sends requests straight to Grafana, and asks sidegate about each.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: grafana
resources: [../base, ../../ingress-nginx, service.yaml]
patches:
  - path: deployment.yaml
  - target: {kind: Ingress, name: app}
    # apply.sh puts the secret name in place of X-Secret-User-Header. Until then nobody gets in.
    patch: |
      - op: replace
        path: /metadata/annotations/nginx.ingress.kubernetes.io~1auth-url
        value: http://sidegate.grafana.svc.cluster.local:4180/oauth2/auth?relay=true&host=$host&secret=X-Secret-User-Header
      - op: replace
        path: /metadata/annotations/nginx.ingress.kubernetes.io~1auth-response-headers
        value: >-
          X-Secret-User-Header,X-WEBAUTH-USER,X-WEBAUTH-LOGIN,X-WEBAUTH-EMAIL,X-WEBAUTH-NAME,X-WEBAUTH-GROUPS,X-WEBAUTH-ROLE,
          X-Grafana-Org-Id,Cookie,Authorization,X-HTTP-Method-Override
