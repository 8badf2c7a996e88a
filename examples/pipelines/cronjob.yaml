# At 02:30 every night, on the threads of one pod. A job file is safe to run twice.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: screening
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      podFailurePolicy:
        rules:
          - action: FailJob  # Bad input: a retry will not help.
            onExitCodes: {operator: In, values: [2]}
          - action: Ignore  # Pre-emption does not use up a retry.
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: screening
              image: fkf-dask:0.2.0  # From cluster_configs/kubernetes/Dockerfile.
              # With exec, SIGTERM reaches fkf-dask.
              command: [sh, -c, "RUN_DATE=`date +%F` exec fkf-dask run job.yaml --json"]
              workingDir: /data
              resources:
                limits: {cpu: "4", memory: 4Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: screening-data}
