# To deploy, store a signing key as a Secret, then apply this folder:
# kwitness keygen audit.key && kubectl create secret generic kwitness-key --from-file=audit.key
# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# Add reconcile.yaml to check every hour that nobody went round the proxy.
resources: [manifests.yaml]
configMapGenerator:
  - {name: kwitness, files: [kwitness.yaml]}
images:
  # Build the Dockerfile, push the image, and name it here.
  - {name: kwitness, newName: kwitness, newTag: 0.1.0}
