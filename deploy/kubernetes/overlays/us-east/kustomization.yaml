# One region. Copy this folder for each of the others.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: idemesh
resources: [../../base]
configMapGenerator:
  - name: idemesh-region
    literals:
      - IDEMESH_REGION=us-east
      - OWNER_URL=postgres://owner@db.us-east.example:5432/app
patches:
  - path: service.yaml
