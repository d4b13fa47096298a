apiVersion: v1
kind: Namespace
metadata:
  name: distcar
  labels:
    pod-security.kubernetes.io/enforce: restricted
