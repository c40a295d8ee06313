# The paper's scenario as three containers, each with only its own file. No port is published.
# HCRAN_PARTS names another folder from `hcran split`, and HCRAN_FLAGS adds flags to the coordinator.

x-hcran: &hcran
  build:
    context: .
    args:
      BUILDER: ${HCRAN_BUILDER:-rust:1-bookworm}
  read_only: true
  cap_drop: [ALL]
  networks: [backhaul]
  # The result is shown from the logs, which not every engine keeps by default.
  logging: {driver: json-file}

x-health: &health
  test: [CMD, /hcran, health, "127.0.0.1:50051"]
  interval: 1s
  timeout: 5s
  retries: 30

services:
  bbu-pool:
    <<: *hcran
    command: bbu-pool /bbu-pool.json --listen 0.0.0.0:50051
    secrets: [{source: bbu-pool, target: /bbu-pool.json}]
    healthcheck: *health

  mbs-0:
    <<: *hcran
    command: mbs-node /mbs-0.json --listen 0.0.0.0:50051
    secrets: [{source: mbs-0, target: /mbs-0.json}]
    healthcheck: *health

  coordinator:
    <<: *hcran
    command: coordinator /network.json --bbu-pool bbu-pool:50051 --mbs mbs-0:50051 ${HCRAN_FLAGS:-}
    secrets: [{source: network, target: /network.json}]
    # It serves nothing itself, so it is healthy while it can reach the BBU pool.
    healthcheck:
      <<: *health
      test: [CMD, /hcran, health, "bbu-pool:50051"]
    depends_on:
      bbu-pool: {condition: service_healthy}
      mbs-0: {condition: service_healthy}

# Secrets rather than volumes, which would take a folder named without ./ for the name of a volume.
secrets:
  bbu-pool: {file: "${HCRAN_PARTS:-examples/compose}/bbu-pool.json"}
  mbs-0: {file: "${HCRAN_PARTS:-examples/compose}/mbs-0.json"}
  network: {file: "${HCRAN_PARTS:-examples/compose}/network.json"}

networks:
  backhaul:
    internal: true
