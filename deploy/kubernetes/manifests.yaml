# A StatefulSet gives each replica its own volume for its journal. Any replica can serve any connection.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: kwitness
spec:
  replicas: 3
  serviceName: kwitness
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: kwitness}
  template:
    metadata:
      labels: {app: kwitness}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9190"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than drainDelay plus shutdownTimeout, so that the proxy is not killed while it shuts down.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: kwitness}
      containers:
        - name: kwitness
          image: kwitness
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
          ports:
            - {name: management, containerPort: 9190}
            - {name: bootstrap, containerPort: 9192}
          livenessProbe:
            httpGet: {path: /livez, port: management}
          readinessProbe:
            httpGet: {path: /readyz, port: management}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/kwitness, readOnly: true}
            - {name: key, mountPath: /etc/kwitness-key, readOnly: true}
            - {name: journal, mountPath: /var/lib/kwitness}
      volumes:
        - {name: config, configMap: {name: kwitness}}
        - {name: key, secret: {secretName: kwitness-key, defaultMode: 0440}}
  volumeClaimTemplates:
    - metadata:
        name: journal
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: kwitness
spec:
  selector: {app: kwitness}
  ports:
    - {name: bootstrap, port: 9192}
    - {name: broker-0, port: 9193}
    - {name: broker-1, port: 9194}
    - {name: broker-2, port: 9195}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kwitness
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: kwitness}
