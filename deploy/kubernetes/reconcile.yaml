# Checks every hour that nobody went round the proxy. The findings are in the job's log.
# kubectl create secret generic kwitness-reconcile --from-file=client.properties
apiVersion: batch/v1
kind: CronJob
metadata:
  name: kwitness-reconcile
spec:
  schedule: "0 * * * *"
  concurrencyPolicy: Forbid
  # The alert lasts until the failed job is deleted.
  failedJobsHistoryLimit: 24
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 1800
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            fsGroup: 65532
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: reconcile
              image: kwitness
              args:
                - reconcile
                - --cluster=kafka-bootstrap.kafka:9092
                - --cluster-properties=/etc/kwitness/client.properties
                - --since=2h
                - kafka://audit-bootstrap.kafka:9092/kwitness-audit
              resources:
                requests: {cpu: 200m, memory: 256Mi}
                limits: {memory: 1Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: login, mountPath: /etc/kwitness, readOnly: true}
          volumes:
            - {name: login, secret: {secretName: kwitness-reconcile, defaultMode: 0440}}
