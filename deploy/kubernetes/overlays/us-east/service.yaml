# How the other regions reach this one. Add your provider's annotation for an
# internal load balancer, and narrow the range to your regions' networks.
apiVersion: v1
kind: Service
metadata:
  name: idemesh
spec:
  type: LoadBalancer
  loadBalancerSourceRanges: [10.0.0.0/8]
