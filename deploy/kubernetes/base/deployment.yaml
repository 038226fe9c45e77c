apiVersion: apps/v1
kind: Deployment
metadata:
  name: grafana
spec:
  replicas: 1
  # The volume has one writer.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: grafana}
  template:
    metadata:
      labels: {app: grafana}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sidegate
          image: sidegate
          ports:
            - {name: http, containerPort: 4180}
            - {name: ops, containerPort: 4181}
          readinessProbe: {httpGet: {path: /readyz, port: ops}, periodSeconds: 5}
          livenessProbe: {httpGet: {path: /healthz, port: ops}, periodSeconds: 10}
          resources:
            requests: {cpu: 20m, memory: 32Mi}
            # For the default max_connections and cache_mb; see docs/operation.md.
            limits: {cpu: "1", memory: 768Mi}
          securityContext:
            runAsUser: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: sidegate-config, mountPath: /etc/sidegate, readOnly: true}
            - {name: sidegate-secrets, mountPath: /run/sidegate, readOnly: true}
            - {name: data, subPath: sidegate, mountPath: /data}
        - name: grafana
          image: grafana/grafana:12.2.0
          env:
            # Optional, since a Grafana that has run without it would lose its data sources' secrets.
            - name: GF_SECURITY_SECRET_KEY
              valueFrom: {secretKeyRef: {name: sidegate, key: grafana_secret_key, optional: true}}
          # The kubelet can't reach loopback, so these ask from inside.
          startupProbe:
            exec: &health {command: [wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 60
          readinessProbe: {exec: *health, timeoutSeconds: 3}
          # It must outlast sidegate's drain.
          lifecycle: {preStop: {exec: {command: [sleep, "25"]}}}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            runAsUser: 472
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: grafana-config, subPath: grafana.ini, mountPath: /etc/grafana/grafana.ini, readOnly: true}
            - {name: grafana-secrets, mountPath: /run/sidegate, readOnly: true}
            - {name: data, subPath: grafana, mountPath: /var/lib/grafana}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: data}}
        - {name: tmp, emptyDir: {}}
        - {name: sidegate-config, configMap: {name: sidegate}}
        - {name: grafana-config, configMap: {name: grafana}}
        - {name: sidegate-secrets, secret: {secretName: sidegate}}
        - name: grafana-secrets
          secret:
            secretName: sidegate
            items:
              - {key: user_header, path: user_header}
              - {key: sync_password, path: sync_password}
              - {key: database_password, path: database_password}
