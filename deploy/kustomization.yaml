# kubectl apply --kustomize deploy; docs/kubernetes.md says what to create first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: distcar
resources:
  - kubernetes/namespace.yaml
  - kubernetes/ray-cluster.yaml
  - kubernetes/front-end.yaml
  - kubernetes/network-policy.yaml
  - monitoring/service-monitor.yaml
  - monitoring/alerts.yaml
images:
  - name: distcar
    newName: distcar # your registry's name for the image
    newTag: 0.2.0
patches:
  # By default kube-prometheus-stack ignores monitors and rules that do not bear the name of its Helm release.
  - target: {group: monitoring.coreos.com}
    patch: |
      - op: add
        path: /metadata/labels
        value: {release: kube-prometheus-stack} # your release's name, from `helm list --all-namespaces`
configMapGenerator:
  - name: distcar-dashboard
    files:
      - distcar.json=monitoring/dashboard.json
    options:
      disableNameSuffixHash: true
      labels:
        grafana_dashboard: "1"
