# The driver. An evicted or killed pod is followed by another, which carries on from the store.
# Statuses 1 to 3 (failed, bad input, stopped) end the job.
apiVersion: batch/v1
kind: Job
metadata:
  name: nested-dask
  labels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
spec:
  backoffLimit: 1000
  podFailurePolicy:
    rules:
    - action: Ignore
      onPodConditions:
      - {type: DisruptionTarget, status: 'True'}
    - action: FailJob
      onExitCodes:
        operator: In
        values: [1, 2, 3]
  ttlSecondsAfterFinished: 86400
  template:
    metadata:
      labels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
    spec:
      automountServiceAccountToken: true
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
      - name: driver
        image: nested-dask
        command: [nested-dask, submit, --here, /run/nested-dask/files/run.toml]
        env:
        - {name: HOME, value: /tmp}
        - {name: NESTED_DASK_CLUSTER, value: nested-dask}
        - {name: PYTHONPATH, value: /run/nested-dask/files}
        resources:
          requests: {cpu: '1', memory: 2Gi}
          limits: {cpu: '1', memory: 2Gi}
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - {name: scratch, mountPath: /tmp}
        - {name: tls, mountPath: /run/nested-dask/tls, readOnly: true}
        - {name: files, mountPath: /run/nested-dask/files, readOnly: true}
        - {name: store, mountPath: /mnt/runs, readOnly: false}
        workingDir: /run/nested-dask/files
      volumes:
      - name: scratch
        emptyDir: {}
      - name: tls
        secret: {secretName: nested-dask-tls, defaultMode: 288}
      - name: files
        configMap:
          name: nested-dask
          items:
          - {key: model.py, path: model.py}
          - {key: run.toml, path: run.toml}
      - name: store
        persistentVolumeClaim: {claimName: nested-dask-runs}
      serviceAccountName: nested-dask
      restartPolicy: Never
      terminationGracePeriodSeconds: 60
