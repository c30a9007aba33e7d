# Three nodes, for Kubernetes 1.28 or later. Pod pcnode-1 is node n1, and so on.
# They need the Secret "pcnode", made from the files of `pcnode init --same-ports`;
# see docs/deployment.md.
apiVersion: v1
kind: Service
metadata:
  name: pcnode
spec:
  clusterIP: None
  # A node is ready only once it has reached the others, by these names.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: pcnode}
  ports:
    - {name: https, port: 7401}
    - {name: protocol, port: 7411}
    - {name: gossip-tcp, port: 7421}
    - {name: gossip-udp, port: 7421, protocol: UDP}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pcnode
spec:
  serviceName: pcnode
  # This alone adds or removes no member: `pcnode member` does.
  replicas: 3
  ordinals: {start: 1}
  # The cluster forms only once all of its nodes have met. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: pcnode}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pcnode}
    spec:
      automountServiceAccountToken: false
      # They would be variables that start with PCNODE_, as the node's settings do.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: pcnode}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: pcnode}
      containers:
        - name: pcnode
          image: pcnode # replace with the name that you pushed it under
          args: [serve, --log-format, json]
          env:
            - name: POD_INDEX
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
            - {name: PCNODE_CONFIG, value: "/etc/pcnode/n$(POD_INDEX).toml"}
            - {name: PCNODE_DATA_DIR, value: /var/lib/pcnode/store}
          ports:
            - {name: https, containerPort: 7401}
            - {name: protocol, containerPort: 7411}
            - {name: gossip-tcp, containerPort: 7421}
            - {name: gossip-udp, containerPort: 7421, protocol: UDP}
          startupProbe:
            httpGet: {scheme: HTTPS, port: https, path: /healthz}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          # Not /readyz: restarting a node does not bring back a majority.
          livenessProbe:
            httpGet: {scheme: HTTPS, port: https, path: /healthz}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {scheme: HTTPS, port: https, path: /readyz}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # No subPath, or a rotated credential or a changed resource would never arrive.
            - {name: config, mountPath: /etc/pcnode, readOnly: true}
            - {name: data, mountPath: /var/lib/pcnode}
      volumes:
        - name: config
          # 288 is 0440. The files are root's, and the node reads them through fsGroup.
          secret: {secretName: pcnode, defaultMode: 288}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pcnode
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: pcnode}
