apiVersion: v1
kind: Namespace
metadata:
  name: dmoflow
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Whoever reaches the scheduler or a worker can run code there: admit only dmoflow's own pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dmoflow
  namespace: dmoflow
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: dmoflow}
