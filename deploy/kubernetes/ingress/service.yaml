apiVersion: v1
kind: Service
metadata:
  name: app
spec:
  selector: {app: grafana}
  ports: [{port: 3000}]
