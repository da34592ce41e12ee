# Needs KubeRay 1.6 or later, and the secret `mcfusion`. See docs/deployment.md.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: mcfusion
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
    secretName: mcfusion
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      include-dashboard: "false"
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
            image: mcfusion:0.1.0
            securityContext: &container-security
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
            ports:
              - {name: gcs-server, containerPort: 6379}
            resources:
              requests: {cpu: 500m, memory: 2Gi}
              limits: {memory: 2Gi}
            # KubeRay's own probes ask Ray's dashboard, which the image leaves out.
            readinessProbe: &head-answers
              tcpSocket: {port: 6379}
              initialDelaySeconds: 10
              failureThreshold: 12
            livenessProbe: *head-answers
  workerGroupSpecs:
    # For a site, copy this group, give it the site's volume and node, and add to rayStartParams:
    #   resources: '"{\"site_a\": 1}"'
    - groupName: workers
      replicas: 2
      minReplicas: 0
      maxReplicas: 100
      rayStartParams:
        node-manager-port: "6380"
        object-store-memory: "536870912"
      template:
        spec:
          securityContext: *pod-security
          containers:
            - name: ray-worker
              image: mcfusion:0.1.0
              securityContext: *container-security
              env:
                - {name: MCFUSION_DATA_ROOT, value: /data}
              resources:
                requests: {cpu: "2", memory: 6Gi}
                limits: {cpu: "2", memory: 6Gi}
              readinessProbe: &node-answers
                tcpSocket: {port: 6380}
                initialDelaySeconds: 10
                failureThreshold: 12
              livenessProbe: *node-answers
              volumeMounts:
                - {name: data, mountPath: /data, readOnly: true}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: mcfusion-data}
