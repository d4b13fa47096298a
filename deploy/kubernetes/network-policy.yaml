# Whoever reaches Ray with its token can run code there, so only this namespace and Ray's operator may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ray
spec:
  podSelector:
    matchLabels:
      ray.io/cluster: distcar-ray
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              app.kubernetes.io/name: kuberay-operator
      ports:
        - {port: 8265}
---
# The front end parses clients' files, so it may call nothing but Ray and DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: front-end
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: distcar
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - {port: grpc}
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - {port: metrics}
    - from: &ray
        - podSelector:
            matchLabels:
              ray.io/cluster: distcar-ray
  egress:
    - to: *ray
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
