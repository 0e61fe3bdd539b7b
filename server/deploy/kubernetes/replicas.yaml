apiVersion: apps/v1
kind: Deployment
metadata:
  name: ddfc-replicas
spec:
  replicas: 2
  # Long enough for Envoy to find a new replica before the next old one goes.
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: ddfc-replicas}
  template:
    metadata:
      labels: {app: ddfc-replicas}
    spec:
      # Service links would add DDFC_* variables, which are the server's settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: ddfc-replicas}
      containers:
        - name: ddfc
          image: ddfc
          env:
            - {name: DDFC_CLUSTER, value: "nats://ddfc-nats:4222"}
            - {name: DDFC_METRICS_LISTEN, value: "0.0.0.0:9090"}
            # Below the memory limit, so that a session is refused before the pod is killed.
            - {name: DDFC_MAX_TOTAL_MIB, value: "1024"}
            - {name: DDFC_MAX_SESSION_MIB, value: "256"}
            # No TLS between Envoy and the replicas. The token is still checked.
            - {name: DDFC_INSECURE, value: "true"}
            - name: DDFC_TOKEN
              valueFrom:
                secretKeyRef: {name: ddfc-token, key: token}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: health, containerPort: 50052}
            - {name: metrics, containerPort: 9090}
          startupProbe:
            grpc: {port: 50052}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            grpc: {port: 50052, service: readiness}
            periodSeconds: 2
          # Not readiness: a restart while NATS is down would end loops that can run without it.
          livenessProbe:
            grpc: {port: 50052, service: liveness}
            timeoutSeconds: 5
          # No CPU limit: throttling would make rounds miss their deadlines.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          # The root stays writable, since Numba uses the compiled kernel only from a folder it can write to.
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
# Headless, so that Envoy sees each replica.
apiVersion: v1
kind: Service
metadata:
  name: ddfc-replicas
spec:
  clusterIP: None
  # Envoy checks readiness itself, and keeps the streams of a replica that fails.
  publishNotReadyAddresses: true
  selector: {app: ddfc-replicas}
  ports:
    - {name: grpc, port: 50051}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ddfc-replicas
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: ddfc-replicas}
