# Values that add sidegate as a sidecar to kube-prometheus-stack's Grafana. docs/deployment.md has the Secret to make.
# Put in your address, image, Gateway and provider.

grafana:
  # sidegate's volume has one writer.
  deploymentStrategy: {type: Recreate}
  # Grafana must outlast sidegate's drain. This needs Kubernetes 1.30.
  lifecycleHooks: {preStop: {sleep: {seconds: 25}}}

  # sidegate syncs accounts as Grafana's first admin. In an existing Grafana, that is the admin it has.
  admin: {existingSecret: sidegate, userKey: sync_user, passwordKey: sync_password}
  envValueFrom:
    GF_AUTH_PROXY_HEADER_NAME: {secretKeyRef: {name: sidegate, key: user_header}}
    GF_SECURITY_SECRET_KEY: {secretKeyRef: {name: sidegate, key: grafana_secret_key, optional: true}}

  grafana.ini:
    server:
      root_url: https://dash.example.com/
    auth:
      disable_login_form: true
    auth.proxy:
      enabled: true
      header_property: username
      auto_sign_up: true
      headers: Name:X-WEBAUTH-NAME Email:X-WEBAUTH-EMAIL Login:X-WEBAUTH-LOGIN
      headers_encoded: true
      # Only the pod's own containers are believed.
      whitelist: 127.0.0.1/32
      enable_login_token: false
    users:
      auto_assign_org: true
      auto_assign_org_role: None
      allow_org_create: false

  # service.targetPort stays, so probes, scraping and the chart's own sidecars still reach Grafana itself.
  # Leave the chart's ingress and route off: they would lead around sidegate.
  extraExposePorts:
    - {name: sidegate, port: 4180, targetPort: 4180}
    - {name: sidegate-ops, port: 4181, targetPort: 4181}

  extraContainers: |
    - name: sidegate
      # Build deploy/image/Dockerfile, push it, and name it here.
      image: sidegate:0.1.0
      ports:
        - {name: sidegate, containerPort: 4180}
        - {name: sidegate-ops, containerPort: 4181}
      readinessProbe: {httpGet: {path: /readyz, port: 4181}, periodSeconds: 5}
      livenessProbe: {httpGet: {path: /healthz, port: 4181}, periodSeconds: 10}
      resources:
        requests: {cpu: 20m, memory: 32Mi}
        # For the default max_connections and cache_mb; see docs/operation.md.
        limits: {cpu: "1", memory: 768Mi}
      securityContext:
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
        seccompProfile: {type: RuntimeDefault}
      volumeMounts:
        - {name: sidegate-config, mountPath: /etc/sidegate, readOnly: true}
        - {name: sidegate-secrets, mountPath: /run/sidegate, readOnly: true}
        - {name: sidegate-data, mountPath: /data}

  extraContainerVolumes:
    - {name: sidegate-config, configMap: {name: sidegate}}
    - {name: sidegate-secrets, secret: {secretName: sidegate}}
    - {name: sidegate-data, persistentVolumeClaim: {claimName: sidegate}}

  extraObjects:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: sidegate, annotations: {helm.sh/resource-policy: keep}}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
    - apiVersion: gateway.networking.k8s.io/v1
      kind: HTTPRoute
      metadata: {name: sidegate}
      spec:
        parentRefs: [{name: gateway}]
        hostnames: [dash.example.com]
        rules:
          - backendRefs: [{name: '{{ include "grafana.fullname" . }}', port: 4180}]
    - apiVersion: monitoring.coreos.com/v1
      kind: PodMonitor
      metadata: {name: sidegate, labels: {release: "{{ .Release.Name }}"}}
      spec:
        selector: {matchLabels: {app.kubernetes.io/name: grafana, app.kubernetes.io/instance: "{{ .Release.Name }}"}}
        podMetricsEndpoints: [{port: sidegate-ops}]
    - apiVersion: v1
      kind: ConfigMap
      metadata: {name: sidegate}
      data:
        sidegate.toml: |
          [server]
          listen = "0.0.0.0:4180"
          ops_listen = "0.0.0.0:4181"
          root_url = "https://dash.example.com/"
          # The network of your gateway's pods, so that limits and logs go by each client's own address.
          # trusted_proxies = ["10.42.0.0/16"]
          workers = 1
          # Time for the Service to stop sending requests to a pod that is going away.
          shutdown_delay = "5s"

          [log]
          format = "json"

          [upstream]
          url = "http://127.0.0.1:3000"
          app = "grafana"
          headers_encoded = true
          user_id = "subject"

          # Grafana's own webhooks and plugins can reach it from a trusted address, so the name is a secret.
          [upstream.headers]
          user = "$__file{/run/sidegate/user_header}"

          # A verdict would show that name to whoever asked for one.
          [forward_auth]
          enabled = false

          [session]
          secret = "$__file{/run/sidegate/session_secret}"

          [grafana]
          admin_user = "$__file{/run/sidegate/sync_user}"
          admin_password = "$__file{/run/sidegate/sync_password}"
          replace_last_admin = true

          [auth.basic]
          verify_upstream = true

          # Your provider: see docs/providers.md.
          [auth.generic_oauth]
          enabled = true
          issuer_url = "https://id.example.com"
          client_id = "grafana"
          client_secret = "$__file{/run/sidegate/client_secret}"
          use_refresh_token = true
          groups_attribute_path = "groups"
          role_attribute_path = "contains(groups[*], 'admins') && 'GrafanaAdmin' || 'Viewer'"
          allow_assign_grafana_admin = true

          # deploy/grafana-rules.toml has more, for shared dashboards.
          [[rules]]
          path = "/api/health"
          exact = true
          methods = ["GET"]
          public = true

          [[rules]]
          path = "/public"
          methods = ["GET"]
          public = true
