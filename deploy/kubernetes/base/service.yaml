apiVersion: v1
kind: Service
metadata:
  name: sidegate
spec:
  selector: {app: grafana}
  ports:
    - {name: http, port: 4180}
    - {name: ops, port: 4181}
