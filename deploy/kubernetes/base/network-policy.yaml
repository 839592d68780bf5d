# Only the run's own pods reach each other. The operator reaches one port, with nothing behind it,
# which it must find open before it will remove a worker.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nested-dask
  labels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
  policyTypes: [Ingress]
  ingress:
  - from:
    - podSelector:
        matchLabels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
  - from:
    - namespaceSelector: {}
      podSelector:
        matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
    ports:
    - {protocol: TCP, port: 8787}
