# The driver may size and delete its own cluster, and nothing else.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nested-dask
  labels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nested-dask
  labels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
rules:
- apiGroups: [kubernetes.dask.org]
  resources: [daskworkergroups/scale]
  resourceNames: [nested-dask-default]
  verbs: [patch]
- apiGroups: [kubernetes.dask.org]
  resources: [daskclusters]
  resourceNames: [nested-dask]
  verbs: [delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nested-dask
  labels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nested-dask}
subjects:
- {kind: ServiceAccount, name: nested-dask}
