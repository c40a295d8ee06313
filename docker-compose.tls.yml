# Adds mutual TLS, with each container holding only its own key. The keys are private to their owner, so:
#   hcran certs --out certs
#   HCRAN_USER=$(id -u) docker compose -f docker-compose.yml -f docker-compose.tls.yml up

services:
  bbu-pool:
    user: "${HCRAN_USER:-65532}"
    command: bbu-pool /bbu-pool.json --listen 0.0.0.0:50051 --tls /certs
    secrets:
      - {source: ca.pem, target: /certs/ca.pem}
      - {source: bbu-pool.pem, target: /certs/bbu-pool.pem}
      - {source: bbu-pool.key, target: /certs/bbu-pool.key}
    healthcheck:
      test: [CMD, /hcran, health, "127.0.0.1:50051", --tls, /certs, --role, bbu-pool]

  mbs-0:
    user: "${HCRAN_USER:-65532}"
    command: mbs-node /mbs-0.json --listen 0.0.0.0:50051 --tls /certs
    secrets:
      - {source: ca.pem, target: /certs/ca.pem}
      - {source: mbs.pem, target: /certs/mbs.pem}
      - {source: mbs.key, target: /certs/mbs.key}
    healthcheck:
      test: [CMD, /hcran, health, "127.0.0.1:50051", --tls, /certs, --role, mbs]

  coordinator:
    user: "${HCRAN_USER:-65532}"
    command: coordinator /network.json --bbu-pool bbu-pool:50051 --mbs mbs-0:50051 --tls /certs ${HCRAN_FLAGS:-}
    secrets:
      - {source: ca.pem, target: /certs/ca.pem}
      - {source: coordinator.pem, target: /certs/coordinator.pem}
      - {source: coordinator.key, target: /certs/coordinator.key}
    healthcheck:
      test: [CMD, /hcran, --version]

secrets:
  ca.pem: {file: "${HCRAN_CERTS:-certs}/ca.pem"}
  bbu-pool.pem: {file: "${HCRAN_CERTS:-certs}/bbu-pool.pem"}
  bbu-pool.key: {file: "${HCRAN_CERTS:-certs}/bbu-pool.key"}
  mbs.pem: {file: "${HCRAN_CERTS:-certs}/mbs.pem"}
  mbs.key: {file: "${HCRAN_CERTS:-certs}/mbs.key"}
  coordinator.pem: {file: "${HCRAN_CERTS:-certs}/coordinator.pem"}
  coordinator.key: {file: "${HCRAN_CERTS:-certs}/coordinator.key"}
