# One screening on a cluster that the Dask operator starts for it, and removes afterwards.
#   kubectl apply -f cluster_configs/kubernetes/daskjob.yaml
# Push the image built from the Dockerfile beside this file, and put its name in `image`.
# The claim `screening-data` holds job.yaml and the data, and must allow ReadWriteMany.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: screening
spec:
  job:
    spec:
      # With OnFailure, bad input (status 2) would be tried for ever. After status 75, delete the
      # job and apply it again: the checkpoint keeps what was finished.
      restartPolicy: Never
      containers:
        - name: job
          image: &image fkf-dask:0.3.0
          # The operator sets DASK_SCHEDULER_ADDRESS, so job.yaml needs no `cluster` section.
          command: [fkf-dask, run, /data/job.yaml, --json]
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
      volumes: &volumes
        - name: data
          persistentVolumeClaim: {claimName: screening-data}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: *image
              command: [dask, worker]
              args: [--name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 4GiB,
                     --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              resources:
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts: *mounts
          volumes: *volumes
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              # The operator asks the scheduler's HTTP port which workers it may retire.
              args: [--no-dashboard]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP  # Never expose it: an open scheduler runs anyone's code.
          selector:
            dask.org/cluster-name: screening
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
---
# Admit only this namespace's pods, and those of the operator's namespace.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: screening
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: screening}
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
