# For the Dask Kubernetes operator: kubectl apply -f hindcast.yaml
# It needs the image, a volume claim with the job's files, and a secret with the AWS_* variables.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: gpuens
spec:
  job:
    spec:
      restartPolicy: OnFailure  # each restart resumes
      containers:
        - name: hindcast
          image: gpuens:0.2.0
          args: [gpuens, hindcast, /job/job.toml, -o, "s3://my-bucket/hindcast.zarr",
                 --scheduler, "tcp://gpuens-scheduler:8786"]
          envFrom: [{secretRef: {name: gpuens-s3}}]
          volumeMounts: [{name: job, mountPath: /job, readOnly: true}]
      volumes: [{name: job, persistentVolumeClaim: {claimName: gpuens-job}}]
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: gpuens:0.2.0
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --no-dashboard]
              envFrom: [{secretRef: {name: gpuens-s3}}]
              resources:
                limits: {nvidia.com/gpu: "1", cpu: "4", memory: 16Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: gpuens:0.2.0
              args: [dask, scheduler, --no-dashboard]
              ports: [{name: tcp-comm, containerPort: 8786, protocol: TCP}]
              readinessProbe: {tcpSocket: {port: tcp-comm}}
        service:
          type: ClusterIP  # whoever reaches a scheduler can run code on it
          selector: {dask.org/cluster-name: gpuens, dask.org/component: scheduler}
          ports: [{name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}]
