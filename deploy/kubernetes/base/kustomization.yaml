# One run in a namespace, with its store on a volume. It needs the Dask operator, and the Secret
# nested-dask-tls: see docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [volume.yaml, rbac.yaml, network-policy.yaml, cluster.yaml, job.yaml]
images:
- {name: nested-dask, newName: nested-dask, newTag: latest}  # Your registry's name for it.
configMapGenerator:
- name: nested-dask
  files: [model.py, run.toml]
  options:
    disableNameSuffixHash: true  # kustomize would not rename it within the DaskCluster.
