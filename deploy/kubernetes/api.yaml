apiVersion: apps/v1
kind: Deployment
metadata:
  name: mcfusion-api
spec:
  # One server owns the state folder, so the old pod must end before the new one starts.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: &labels {app.kubernetes.io/name: mcfusion-api}
  template:
    metadata:
      labels: *labels
    spec:
      # They would arrive as MCFUSION_* variables.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      # By default fsGroup is not applied to a ReadWriteMany volume, and uploads would get 403.
      initContainers:
        - name: uploads-folder
          image: mcfusion:0.1.0
          command:
            - sh
            - -c
            - >-
              mkdir -p /data/uploads && chown 10001:10001 /data/uploads
              || echo "uploads need a folder /data/uploads that user 10001 can write to"
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL], add: [CHOWN, DAC_OVERRIDE]}
          volumeMounts:
            - {name: data, mountPath: /data}
      containers:
        - name: api
          image: mcfusion:0.1.0
          # A Ray driver needs a node beside it. This one offers no CPUs, and hosts the coordinators.
          command:
            - sh
            - -c
            - >-
              ray start --address="$MCFUSION_ADDRESS" --num-cpus=0 --object-store-memory=536870912
              && exec mcfusion serve --host 0.0.0.0 --port 8000
          env:
            - {name: MCFUSION_ADDRESS, value: "mcfusion-head-svc:6379"}
            - {name: MCFUSION_STATE, value: /state}
            - {name: MCFUSION_DATA_ROOT, value: /data}
            - name: MCFUSION_TOKEN
              valueFrom:
                secretKeyRef: {name: mcfusion, key: api_token}
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: mcfusion, key: auth_token}
          ports:
            - {name: http, containerPort: 8000}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: data, mountPath: /data}
            - {name: shm, mountPath: /dev/shm}
      volumes:
        - name: state
          persistentVolumeClaim: {claimName: mcfusion-state}
        - name: data
          persistentVolumeClaim: {claimName: mcfusion-data}
        - name: shm
          emptyDir: {medium: Memory, sizeLimit: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mcfusion-api
spec:
  selector: {app.kubernetes.io/name: mcfusion-api}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mcfusion-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mcfusion-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 50Gi}
