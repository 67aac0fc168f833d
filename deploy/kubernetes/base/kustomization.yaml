# What all regions share. Apply an overlay, not this: see docs/how-to/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [agent.yaml, migrate.yaml, service.yaml]
labels:
  - pairs: {app.kubernetes.io/name: idemesh}
    includeSelectors: true
images:
  - {name: idemesh, newName: registry.example/idemesh, newTag: v0.1.0}
# A generated name holds a hash, so a change to the file restarts the agent.
configMapGenerator:
  - name: idemesh
    files: [idemesh.yaml]
