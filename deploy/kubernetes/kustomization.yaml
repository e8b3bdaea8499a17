# kubectl apply -k deploy/kubernetes. docs/deployment.md says what to set first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - service.yaml
  - statefulset.yaml

images:
  - name: svpmu
    newTag: 0.1.0

# The name carries a hash, so a change to the file restarts the pods.
configMapGenerator:
  - name: svpmu
    files: [svpmu.toml]

replacements:
  - source: {kind: StatefulSet, name: svpmu, fieldPath: spec.replicas}
    targets:
      - select: {kind: StatefulSet, name: svpmu}
        fieldPaths: ["spec.template.spec.containers.[name=svpmu].env.[name=SHARDS].value"]
