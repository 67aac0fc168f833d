apiVersion: v1
kind: Service
metadata:
  name: idemesh
spec:
  selector: {app.kubernetes.io/component: agent}
  ports:
    - {name: agent, port: 7070, targetPort: agent}
    - {name: gateway, port: 8080, targetPort: gateway}
    - {name: gossip-tcp, port: 7946, targetPort: gossip-tcp, protocol: TCP}
    - {name: gossip-udp, port: 7946, targetPort: gossip-udp, protocol: UDP}
