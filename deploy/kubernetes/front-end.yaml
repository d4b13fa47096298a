apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: distcar
spec:
  # A state folder belongs to one server.
  replicas: 1
  serviceName: distcar
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: distcar
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Ray finds the node that a program belongs to by looking through the running processes.
      shareProcessNamespace: true
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      # A sidecar, which is stopped only after the server has drained. It makes this pod a Ray node with no cores.
      # A pod is unready while a sidecar is down, so stay_joined.py outlives the node and starts it again.
      initContainers:
        - name: ray-node
          image: distcar
          restartPolicy: Always
          command:
            - stay_joined.py
            - distcar-ray-head-svc:6379
            - ray
            - start
            - --block
            - --address=distcar-ray-head-svc:6379
            - --num-cpus=0
            - --object-store-memory=2000000000
          env: &ray-environment
            - {name: RAY_AUTH_MODE, value: token}
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: distcar-ray-token, key: auth_token}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 250m, memory: 3Gi}
            limits: {cpu: "1", memory: 3Gi}
          volumeMounts:
            - &ray-sockets {name: ray, mountPath: /tmp/ray}
            - &object-store {name: shared-memory, mountPath: /dev/shm}
      containers:
        - name: distcar
          image: distcar
          command:
            - distcar
            - serve
            - --listen=0.0.0.0:50051
            - --health=0.0.0.0:50052
            - --metrics=0.0.0.0:9464
            - --state=/var/lib/distcar/state
            - --ray=distcar-ray-head-svc:6379
            - --tokens=/run/secrets/distcar/tokens/tokens
            - --tls-cert=/run/secrets/distcar/tls/tls.crt
            - --tls-key=/run/secrets/distcar/tls/tls.key
            - --keep-days=30
            - --drain-seconds=60
          env: *ray-environment
          securityContext: *container-security
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: health, containerPort: 50052}
            - {name: metrics, containerPort: 9464}
          # "front-end" stays healthy while Ray is away, so that clients can still submit jobs and fetch results.
          startupProbe:
            grpc: &probe {port: 50052, service: front-end}
            periodSeconds: 2
            failureThreshold: 90
          readinessProbe:
            grpc: *probe
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            grpc: *probe
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          # Jobs read their input and write their reports here, and are refused if they would not fit in this memory.
          resources:
            requests: {cpu: "2", memory: 16Gi}
            limits: {cpu: "4", memory: 16Gi}
          volumeMounts:
            - *ray-sockets
            - *object-store
            - {name: state, mountPath: /var/lib/distcar}
            - {name: tokens, mountPath: /run/secrets/distcar/tokens, readOnly: true}
            - {name: tls, mountPath: /run/secrets/distcar/tls, readOnly: true}
      volumes:
        - {name: ray, emptyDir: {sizeLimit: 20Gi}}
        - {name: shared-memory, emptyDir: {medium: Memory, sizeLimit: 2560Mi}}
        - {name: tokens, secret: {secretName: distcar-tokens}}
        - {name: tls, secret: {secretName: distcar-tls}}
  volumeClaimTemplates:
    # SQLite needs a block device, not NFS.
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: distcar
  labels:
    app.kubernetes.io/name: distcar
spec:
  selector:
    app.kubernetes.io/name: distcar
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: grpcs}
    - {name: metrics, port: 9464, targetPort: metrics}
