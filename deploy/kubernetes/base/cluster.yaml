# The scheduler and the workers, for the Dask operator. The driver sets the number of workers.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: nested-dask
  labels: {app.kubernetes.io/name: nested-dask, app.kubernetes.io/instance: nested-dask}
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
      - name: scheduler
        image: nested-dask
        command: [dask, scheduler, --host=$(POD_IP), --port=8786, --no-dashboard, '--dashboard-address=$(POD_IP):8787',
          --protocol=tls, --tls-ca-file=/run/nested-dask/tls/tls.crt, --tls-cert=/run/nested-dask/tls/tls.crt,
          --tls-key=/run/nested-dask/tls/tls.key]
        env:
        - {name: HOME, value: /tmp}
        - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: 'True'}
        - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: '[]'}
        - {name: DASK_DISTRIBUTED__WORKER__HTTP__ROUTES, value: '[]'}
        - {name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES, value: '0'}
        - name: POD_IP
          valueFrom:
            fieldRef: {fieldPath: status.podIP}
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
        ports:
        - {name: tcp-comm, containerPort: 8786}
        - {name: http-dashboard, containerPort: 8787}
      volumes:
      - name: scratch
        emptyDir: {}
      - name: tls
        secret: {secretName: nested-dask-tls, defaultMode: 288}
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: nested-dask, dask.org/component: scheduler}
      ports:
      - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
      - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 0
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
      - name: worker
        image: nested-dask
        command: [dask, worker, 'tls://nested-dask-scheduler:8786', --name=$(DASK_WORKER_NAME), --nworkers=1,
          --nthreads=1, --death-timeout=300, --no-dashboard, '--dashboard-address=127.0.0.1:0', --protocol=tls,
          --tls-ca-file=/run/nested-dask/tls/tls.crt, --tls-cert=/run/nested-dask/tls/tls.crt, --tls-key=/run/nested-dask/tls/tls.key]
        env:
        - {name: HOME, value: /tmp}
        - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: 'True'}
        - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: '[]'}
        - {name: DASK_DISTRIBUTED__WORKER__HTTP__ROUTES, value: '[]'}
        - {name: DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE, value: 'False'}
        - {name: DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED, value: 'False'}
        - {name: MKL_NUM_THREADS, value: '1'}
        - {name: NUMBA_NUM_THREADS, value: '1'}
        - {name: OMP_NUM_THREADS, value: '1'}
        - {name: OPENBLAS_NUM_THREADS, value: '1'}
        - {name: VECLIB_MAXIMUM_THREADS, value: '1'}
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
