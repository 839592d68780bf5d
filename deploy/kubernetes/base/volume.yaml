# The store. Deleting this claim deletes the run.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: nested-dask-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
