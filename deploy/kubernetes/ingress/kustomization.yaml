# ingress-nginx sends requests straight to Grafana, and asks sidegate about each.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: grafana
resources: [../base, ../../ingress-nginx, service.yaml]
patches:
  - path: deployment.yaml
  - target: {kind: Ingress, name: app}
    # apply.sh puts the secret name in place of the first. Until then Grafana lets nobody in.
    patch: |
      - op: replace
        path: /metadata/annotations/nginx.ingress.kubernetes.io~1auth-response-headers
        value: X-Secret-User-Header,X-WEBAUTH-LOGIN,X-WEBAUTH-EMAIL,X-WEBAUTH-NAME,X-Grafana-Org-Id,Cookie,Authorization
