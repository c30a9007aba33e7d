# Three nodes with TLS, on one machine. See docs/deployment.md.
#   docker compose run --rm admin init --dir /etc/pcnode --hosts n1,n2,n3 --resource NAME=URL
#   docker compose up -d

x-pcnode: &pcnode
  image: ${PCNODE_IMAGE:-pcnode}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *pcnode
  restart: unless-stopped
  healthcheck:
    test: [CMD, pcnode, ready]
    interval: 5s
    timeout: 5s
    retries: 2
    start_period: 30s

services:
  n1:
    <<: *node
    environment: {PCNODE_CONFIG: /etc/pcnode/n1.toml}
    volumes: ["config:/etc/pcnode:ro", "n1:/var/lib/pcnode"]
  n2:
    <<: *node
    environment: {PCNODE_CONFIG: /etc/pcnode/n2.toml}
    volumes: ["config:/etc/pcnode:ro", "n2:/var/lib/pcnode"]
  n3:
    <<: *node
    environment: {PCNODE_CONFIG: /etc/pcnode/n3.toml}
    volumes: ["config:/etc/pcnode:ro", "n3:/var/lib/pcnode"]

  # For `run` only. It writes the credentials as the user that the nodes read them as.
  admin:
    <<: *pcnode
    profiles: [tools]
    command: [status]
    environment: {PCNODE_CONFIG: /etc/pcnode/admin.toml}
    volumes: ["config:/etc/pcnode"]

volumes:
  config:
  n1:
  n2:
  n3:
