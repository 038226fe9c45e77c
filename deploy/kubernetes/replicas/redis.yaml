apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  selector: {app: redis}
  ports: [{port: 6379}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
spec:
  serviceName: redis
  selector:
    matchLabels: {app: redis}
  template:
    metadata:
      labels: {app: redis}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 999, fsGroup: 999, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: redis
          image: redis:7.4
          # Each write is on disk before it is acknowledged, so no sign-out or key is lost.
          command:
            - sh
            - -c
            - |
              exec redis-server --dir /data --appendonly yes --appendfsync always \
                --maxmemory-policy noeviction --requirepass "$(cat /run/password/value)"
          readinessProbe: {tcpSocket: {port: 6379}}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: password, mountPath: /run/password, readOnly: true}
      volumes:
        - {name: password, secret: {secretName: sidegate, items: [{key: redis_password, path: value}]}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 2Gi}}}
