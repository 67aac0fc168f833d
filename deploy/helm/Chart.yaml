apiVersion: v2
name: idemesh
description: One region of a mesh that makes Idempotency-Key hold across regions
version: 0.1.0
kubeVersion: ">=1.27.0-0"
