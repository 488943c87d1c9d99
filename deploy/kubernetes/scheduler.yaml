apiVersion: v1
kind: Service
metadata:
  name: scheduler
  namespace: dmoflow
spec:
  selector: {app.kubernetes.io/name: dmoflow, app.kubernetes.io/component: scheduler}
  ports:
    - {name: tls, port: 8786}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: scheduler
  namespace: dmoflow
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: dmoflow, app.kubernetes.io/component: scheduler}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dmoflow, app.kubernetes.io/component: scheduler}
    spec:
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
        - name: scheduler
          image: dmoflow
          command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --protocol, tls,
                    --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
          ports:
            - {name: tls, containerPort: 8786}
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
      volumes:
        - {name: certs, secret: {secretName: dmoflow-scheduler, defaultMode: 0440}}
        - {name: tmp, emptyDir: {}}
