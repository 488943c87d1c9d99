# The pipeline, the lines and the outputs. Every worker and the CronJob mount it at /data.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dmoflow-data
  namespace: dmoflow
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
