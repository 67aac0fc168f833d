# One region. Copy this folder for each of the others.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: idemesh
resources: [../../base]
configMapGenerator:
  - name: idemesh-region
    literals:
      - IDEMESH_REGION=us-east
patches:
  - path: service.yaml
