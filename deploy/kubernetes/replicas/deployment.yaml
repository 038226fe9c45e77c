apiVersion: apps/v1
kind: Deployment
metadata:
  name: grafana
spec:
  replicas: 2
  strategy: {type: RollingUpdate}
  template:
    spec:
      containers:
        - name: sidegate
          env:
            - {name: SIDEGATE_STORE_REDIS_URL, value: "redis://:$__file{/run/sidegate/redis_password}@redis:6379"}
        - name: grafana
          env:
            - {name: GF_DATABASE_TYPE, value: postgres}
            - {name: GF_DATABASE_HOST, value: "postgres:5432"}
            - {name: GF_DATABASE_USER, value: grafana}
            - {name: GF_DATABASE_PASSWORD__FILE, value: /run/sidegate/database_password}
      volumes:
        - {name: data, persistentVolumeClaim: null, emptyDir: {}}
