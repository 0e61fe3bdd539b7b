apiVersion: apps/v1
kind: Deployment
metadata:
  name: ddfc-envoy
spec:
  replicas: 2
  selector:
    matchLabels: {app: ddfc-envoy}
  template:
    metadata:
      labels: {app: ddfc-envoy}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: envoy
          image: envoyproxy/envoy:v1.40.2
          command: [envoy, --config-path, /etc/envoy/envoy.yaml, --disable-hot-restart, --concurrency, "2"]
          ports:
            - {name: grpc, containerPort: 50051}
          # Passed on to a replica, so Envoy is ready when one is alive, also while NATS is down.
          readinessProbe:
            grpc: {port: 50051, service: liveness}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 128Mi}
          volumeMounts:
            - {name: config, mountPath: /etc/envoy, readOnly: true}
          securityContext:
            runAsUser: 101
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: config
          configMap: {name: ddfc-envoy}
---
# What plants connect to. Add TLS to the listener in envoy.yaml before exposing it outside the cluster.
apiVersion: v1
kind: Service
metadata:
  name: ddfc
spec:
  selector: {app: ddfc-envoy}
  ports:
    - {name: grpc, port: 50051, appProtocol: kubernetes.io/h2c}
