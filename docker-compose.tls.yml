# Adds mutual TLS, with each container holding only its own key. The keys are private to their owner, so:
#   hcran certs --out certs
#   HCRAN_USER=$(id -u) docker compose -f docker-compose.yml -f docker-compose.tls.yml up

services:
  bbu-pool:
    user: "${HCRAN_USER:-65532}"
    command: bbu-pool /bbu-pool.json --listen 0.0.0.0:50051 --tls /certs
    volumes:
      - ${HCRAN_CERTS:-./certs}/ca.pem:/certs/ca.pem:ro
      - ${HCRAN_CERTS:-./certs}/bbu-pool.pem:/certs/bbu-pool.pem:ro
      - ${HCRAN_CERTS:-./certs}/bbu-pool.key:/certs/bbu-pool.key:ro
    healthcheck:
      test: [CMD, /hcran, health, "127.0.0.1:50051", --tls, /certs, --role, bbu-pool]

  mbs-0:
    user: "${HCRAN_USER:-65532}"
    command: mbs-node /mbs-0.json --listen 0.0.0.0:50051 --tls /certs
    volumes:
      - ${HCRAN_CERTS:-./certs}/ca.pem:/certs/ca.pem:ro
      - ${HCRAN_CERTS:-./certs}/mbs.pem:/certs/mbs.pem:ro
      - ${HCRAN_CERTS:-./certs}/mbs.key:/certs/mbs.key:ro
    healthcheck:
      test: [CMD, /hcran, health, "127.0.0.1:50051", --tls, /certs, --role, mbs]

  coordinator:
    user: "${HCRAN_USER:-65532}"
    command: coordinator /network.json --bbu-pool bbu-pool:50051 --mbs mbs-0:50051 --tls /certs ${HCRAN_FLAGS:-}
    volumes:
      - ${HCRAN_CERTS:-./certs}/ca.pem:/certs/ca.pem:ro
      - ${HCRAN_CERTS:-./certs}/coordinator.pem:/certs/coordinator.pem:ro
      - ${HCRAN_CERTS:-./certs}/coordinator.key:/certs/coordinator.key:ro
    healthcheck:
      test: [CMD, /hcran, --version]
