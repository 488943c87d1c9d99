# Reprocess every night. A run redoes only what has changed, and a retry resumes.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: reprocess
  namespace: dmoflow
spec:
  schedule: "15 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      podFailurePolicy:
        rules:
          # Status 2 is bad input, which no retry mends.
          - action: FailJob
            onExitCodes: {operator: In, values: [2]}
          - action: Ignore
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
      template:
        metadata:
          labels: {app.kubernetes.io/name: dmoflow, app.kubernetes.io/component: client}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            runAsGroup: 1000
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: client
              image: dmoflow
              command: [dmoflow, run, /data/pipeline.yaml,
                        --scheduler, "tls://scheduler:8786", --wait, "600"]
              envFrom:
                - secretRef: {name: dmoflow-s3, optional: true}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: certs, mountPath: /certs, readOnly: true}
                - {name: tmp, mountPath: /tmp}
                - {name: data, mountPath: /data}
          volumes:
            - {name: certs, secret: {secretName: dmoflow-client, defaultMode: 0440}}
            - {name: tmp, emptyDir: {}}
            - {name: data, persistentVolumeClaim: {claimName: dmoflow-data}}
