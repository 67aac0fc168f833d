# Only this Job holds the owner's password. The agent waits until it has run.
apiVersion: batch/v1
kind: Job
metadata:
  name: idemesh-migrate
spec:
  # A Job cannot be changed, so it makes way for the next apply.
  ttlSecondsAfterFinished: 300
  template:
    metadata:
      labels: {app.kubernetes.io/component: migrate}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      restartPolicy: Never
      containers:
        - name: migrate
          image: idemesh
          args: [migrate, --database, $(OWNER_URL)]
          # OWNER_URL holds the owner's password. PGPASSWORD is the agent's, whose role makes the slot.
          envFrom:
            - configMapRef: {name: idemesh-region}
            - secretRef: {name: idemesh}
            - secretRef: {name: idemesh-owner}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/idemesh, readOnly: true}
      volumes:
        - name: config
          configMap: {name: idemesh}
