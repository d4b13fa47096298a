# The head and the workers mount no volume of the front end's: data reach them through Ray's object store.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: distcar-ray
spec:
  rayVersion: 2.61.0
  authOptions:
    mode: token
    secretName: distcar-ray-token
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 120
    # KubeRay adds the autoscaler's container to the head's pod, with no security context but this.
    securityContext: &container-security
      allowPrivilegeEscalation: false
      capabilities: {drop: [ALL]}
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
    template:
      spec:
        securityContext: &pod-security
          runAsNonRoot: true
          runAsUser: 10001
          runAsGroup: 10001
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: ray-head
            image: distcar
            securityContext: *container-security
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
            resources:
              requests: {cpu: "1", memory: 4Gi}
              limits: {cpu: "2", memory: 4Gi}
  workerGroupSpecs:
    - groupName: workers
      replicas: 1
      minReplicas: 1
      maxReplicas: 16
      rayStartParams:
        num-cpus: "4"
      template:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: ray-worker
              image: distcar
              securityContext: *container-security
              env:
                # A worker then ends, and is replaced, within seconds of a new head's start rather than within 60.
                - {name: RAY_raylet_liveness_self_check_interval_ms, value: "3000"}
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {cpu: "4", memory: 16Gi}
