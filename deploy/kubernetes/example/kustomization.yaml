# An application with the proxy as its sidecar, behind the gateway. Apply it beside either coordinator.
# It needs the Secrets rowback-tokens and orders-database; see docs/guides/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - orders.yaml
  - gateway.yaml
  - disruption-budgets.yaml
  - network-policies.yaml
patches:
  - path: sidecar.yaml
