# One NATS server. To survive the loss of its disk, run a NATS cluster and set DDFC_CLUSTER_COPIES to 3.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ddfc-nats
spec:
  serviceName: ddfc-nats
  replicas: 1
  selector:
    matchLabels: {app: ddfc-nats}
  template:
    metadata:
      labels: {app: ddfc-nats}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsUser: 10001, runAsGroup: 10001, fsGroup: 10001}
      containers:
        - name: nats
          image: nats:2.15-alpine
          args: [--config=/etc/ddfc/nats.conf, --store_dir=/data, --http_port=8222]
          readinessProbe:
            httpGet: {path: /healthz, port: 8222}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/ddfc, readOnly: true}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: config
          configMap: {name: ddfc-nats}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: ddfc-nats
spec:
  clusterIP: None
  selector: {app: ddfc-nats}
  ports:
    - {name: nats, port: 4222}
---
# This NATS has no accounts, so only the replicas may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ddfc-nats
spec:
  podSelector:
    matchLabels: {app: ddfc-nats}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: ddfc-replicas}
      ports:
        - {port: 4222}
