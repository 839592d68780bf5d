# The base, with its store in a bucket. The Secret nested-dask-s3 holds the AWS_ variables.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
configMapGenerator:
- name: nested-dask
  behavior: merge
  files: [run.toml]
  options:
    disableNameSuffixHash: true
patches:
- patch: |-
    $patch: delete
    apiVersion: v1
    kind: PersistentVolumeClaim
    metadata: {name: nested-dask-runs}
- patch: |-
    apiVersion: batch/v1
    kind: Job
    metadata: {name: nested-dask}
    spec:
      template:
        spec:
          containers:
          - name: driver
            envFrom:
            - secretRef: {name: nested-dask-s3}
            volumeMounts:
            - {mountPath: /mnt/runs, $patch: delete}
          volumes:
          - {name: store, $patch: delete}
