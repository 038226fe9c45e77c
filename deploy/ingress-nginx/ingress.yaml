# ingress-nginx with sidegate as its auth backend. sidegate needs the controller's pods in
# [server] trusted_proxies, and [forward_auth] original_request = "x-original-url".
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: app
  annotations:
    nginx.ingress.kubernetes.io/auth-url: http://sidegate.grafana.svc.cluster.local:4180/oauth2/auth?relay=true&host=$host
    nginx.ingress.kubernetes.io/auth-signin: https://dash.example.com/oauth2/start
    # Each replaces the client's header, and one that the verdict lacks is removed.
    # Add any header that you rename in [upstream.headers].
    nginx.ingress.kubernetes.io/auth-response-headers: >-
      X-WEBAUTH-USER,X-WEBAUTH-LOGIN,X-WEBAUTH-EMAIL,X-WEBAUTH-NAME,X-WEBAUTH-GROUPS,X-WEBAUTH-ROLE,X-WEBAUTH-ORG-ROLE,X-Grafana-Org-Id,Cookie,Authorization,
      X-Auth-Request-User,X-Auth-Request-Email,X-Auth-Request-Groups,X-Auth-Request-Preferred-Username,
      X-Auth-Request-Access-Token,X-Forwarded-User,X-Forwarded-Email,X-Forwarded-Groups,X-Forwarded-Preferred-Username,X-Forwarded-Access-Token,
      X-HTTP-Method-Override,X-HTTP-Method,X-Method-Override,X-Original-URL,X-Rewrite-URL
    nginx.ingress.kubernetes.io/auth-always-set-cookie: "true"
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
    nginx.ingress.kubernetes.io/proxy-busy-buffers-size: 32k
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [dash.example.com], secretName: dash-tls}
  rules:
    - host: dash.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: app, port: {number: 3000}}}}
---
# sidegate's own paths, one by one, so that its verdicts stay out of reach.
# Add /api/datasources/proxy/uid/UID for each of its data sources.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: sidegate
  annotations:
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
    nginx.ingress.kubernetes.io/proxy-busy-buffers-size: 32k
spec:
  ingressClassName: nginx
  rules:
    - host: dash.example.com
      http:
        paths:
          - {path: /login, pathType: Prefix, backend: &sidegate {service: {name: sidegate, port: {number: 4180}}}}
          - {path: /logout, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/start, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/sign_in, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/sign_out, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/callback, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/userinfo, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/backchannel-logout, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/account, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/admin, pathType: Prefix, backend: *sidegate}
          - {path: /oauth2/api, pathType: Prefix, backend: *sidegate}
          - {path: /api/auth/keys, pathType: Prefix, backend: *sidegate}
          - {path: /api/v1/sso-settings, pathType: Prefix, backend: *sidegate}
