# One coordinator, with its store on a volume. It needs the Secret rowback-tokens; see docs/guides/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - stateful-set.yaml
  - services.yaml
  - network-policy.yaml
