#!/usr/bin/env bash
# Makes the secrets if the cluster lacks them, and applies one variant.
#
#   CLIENT_SECRET=… INGRESS_CIDR=… deploy/kubernetes/apply.sh base|replicas|ingress
set -euo pipefail
cd "$(dirname "$0")"
variant=${1:?name base, replicas or ingress}
ingress_cidr=${INGRESS_CIDR:?set it to the range that the pods of your ingress controller are in}

random() { od -An -vN "$1" -tx1 /dev/urandom | tr -d ' \n'; }

kubectl apply -f base/namespace.yaml
if [ -z "$(kubectl -n grafana get secret sidegate --ignore-not-found -o name)" ]; then
  : "${CLIENT_SECRET:?set it to the secret from your provider}"
  kubectl -n grafana create secret generic sidegate --from-env-file=/dev/stdin <<SECRETS
client_secret=$CLIENT_SECRET
session_secret=$(random 32)
sync_password=$(random 20)
redis_password=$(random 20)
database_password=$(random 20)
user_header=X-Webauth-$(random 16)
SECRETS
fi

# An annotation can't refer to a Secret, so the ingress variant gets the header's name here.
user_header=$(kubectl -n grafana get secret sidegate -o 'jsonpath={.data.user_header}' | base64 --decode)
manifests=$(kubectl kustomize "$variant")
manifests=${manifests//10.0.0.0\/8/$ingress_cidr}
kubectl apply -f - <<<"${manifests//X-Secret-User-Header/$user_header}"
