# One job on a cluster of its own. Needs KubeRay 1.6 or later. See docs/pipelines.md.
#   docker build -f deploy/Dockerfile --build-arg ALSO='ray[default]' -t mcfusion-jobs:0.1.0 .
#   kubectl create configmap mcfusion-job --from-file=job.yaml
#   kubectl create secret generic mcfusion-store --from-env-file=credentials.env
#   kubectl apply -f deploy/ray-job.yaml
# The result goes to an existing volume claim, `mcfusion-results`.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: mcfusion-job
spec:
  entrypoint: mcfusion run /job/job.yaml --address auto --out /results/job
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    # Ray uses v2 anyway, but only if told does KubeRay set the restart policy that v2 needs.
    autoscalerOptions: {version: v2}
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
        object-store-memory: "536870912"
      template:
        spec:
          securityContext: &pod-security
            runAsNonRoot: true
            runAsUser: 10001
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: ray-head
              image: mcfusion-jobs:0.1.0
              securityContext: &container-security
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              envFrom: &store
                - secretRef: {name: mcfusion-store}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              # KubeRay's own probes may need wget, which the image leaves out.
              readinessProbe: &head-answers
                tcpSocket: {port: 8265}
                initialDelaySeconds: 10
                failureThreshold: 12
              livenessProbe: *head-answers
              volumeMounts:
                - {name: job, mountPath: /job, readOnly: true}
                - {name: results, mountPath: /results}
          volumes:
            - name: job
              configMap: {name: mcfusion-job}
            - name: results
              persistentVolumeClaim: {claimName: mcfusion-results}
    workerGroupSpecs:
      # The job loads its data on the first `minReplicas`, and asks for more once it is sampling.
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 32
        rayStartParams:
          node-manager-port: "6380"
          object-store-memory: "536870912"
        template:
          spec:
            securityContext: *pod-security
            containers:
              - name: ray-worker
                image: mcfusion-jobs:0.1.0
                securityContext: *container-security
                envFrom: *store
                resources:
                  requests: {cpu: "2", memory: 6Gi, ephemeral-storage: 20Gi}
                  limits: {cpu: "2", memory: 6Gi}
                readinessProbe: &node-answers
                  tcpSocket: {port: 6380}
                  initialDelaySeconds: 10
                  failureThreshold: 12
                livenessProbe: *node-answers
