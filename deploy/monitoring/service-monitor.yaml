apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: distcar
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: distcar
  endpoints:
    - port: metrics
      interval: 15s
