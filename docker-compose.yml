# The REST API on a Ray cluster. It needs MCFUSION_TOKEN and RAY_AUTH_TOKEN, in the environment or
# in a file `.env` beside this one. See docs/deployment.md.
name: mcfusion

x-node: &node
  image: mcfusion:0.1.0
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Ray's object store lives here. Docker's default is 64 MB.
  shm_size: 1gb

x-environment: &environment
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a long random secret}
  MCFUSION_DATA_ROOT: /data

x-health-check: &health-check
  interval: 15s
  timeout: 10s
  start_period: 60s

# An example site. It is no node of the cluster, and takes its own cohort from an example table.
x-site: &site
  image: mcfusion:0.1.0
  pull_policy: never
  profiles: [sites]
  init: true
  restart: on-failure:3
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  working_dir: /state
  command:
    - sh
    - -ec
    - |
      cd "$$FOLDER"
      if [ ! -e policy.yaml ]; then
        grep -E "^(cohort|$$SITE)," "$$COHORTS" > patients.csv
        mcfusion site init policy.yaml --name "$$SITE" --table patients=patients.csv
      fi
      exec mcfusion site connect policy.yaml $$SERVER

x-site-environment: &site-environment
  FOLDER: /state
  COHORTS: /data/breast.csv
  # Across a real network, use https://.
  SERVER: http://gateway:8000 --allow-http

services:
  ray-head:
    <<: *node
    build:
      context: .
      dockerfile: deploy/Dockerfile
    command:
      - sh
      - -c
      - >-
        exec ray start --block --head --port=6379 --node-ip-address="$$(hostname -i)"
        --num-cpus=0 --include-dashboard=false --object-store-memory=536870912
    environment: *environment
    healthcheck:
      <<: *health-check
      test: [CMD, ray, health-check, "--address=ray-head:6379"]

  ray-worker:
    <<: *node
    command:
      - sh
      - -c
      - >-
        exec ray start --block --address=ray-head:6379 --node-manager-port=6380
        --num-cpus="$$NODE_CPUS" --resources="$$NODE_RESOURCES" --object-store-memory=536870912
    environment:
      <<: *environment
      NODE_CPUS: ${WORKER_CPUS:-1}
      NODE_RESOURCES: "{}"
    volumes:
      - data:/data:ro
    depends_on:
      ray-head: {condition: service_healthy}
    healthcheck:
      <<: *health-check
      # This node's own raylet. `ray health-check` would only ask the head.
      test:
        - CMD
        - python
        - -c
        - import socket as s; s.create_connection((s.gethostname(), 6380))
    deploy:
      replicas: 2

  api:
    <<: *node
    # A Ray driver needs a node beside it. This one offers no CPUs, and hosts the coordinators.
    command:
      - sh
      - -c
      - >-
        ray start --address=ray-head:6379 --num-cpus=0 --object-store-memory=536870912
        && exec mcfusion serve --host 0.0.0.0 --port 8000 --address ray-head:6379
    environment:
      <<: *environment
      MCFUSION_TOKEN: ${MCFUSION_TOKEN:?set it to another long random secret}
      MCFUSION_STATE: /state
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - state:/state
      - data:/data
    depends_on:
      ray-head: {condition: service_healthy}
    healthcheck:
      <<: *health-check
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')
      start_period: 120s
    stop_grace_period: 30s

  # The sites call this, since on a network with the API they could reach its Ray ports too.
  gateway:
    image: nginx:1.28-alpine
    profiles: [sites]
    user: nginx
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    networks: [default, rotterdam, gbsg]
    volumes:
      - ./deploy/site-gateway.conf:/etc/nginx/nginx.conf:ro

  rotterdam:
    <<: *site
    environment:
      <<: *site-environment
      SITE: rotterdam
      MCFUSION_SITE_TOKEN: ${ROTTERDAM_TOKEN:-}
    networks: [rotterdam]
    volumes:
      - rotterdam:/state
      - ./examples/data/breast.csv:/data/breast.csv:ro

  gbsg:
    <<: *site
    environment:
      <<: *site-environment
      SITE: gbsg
      MCFUSION_SITE_TOKEN: ${GBSG_TOKEN:-}
    networks: [gbsg]
    volumes:
      - gbsg:/state
      - ./examples/data/breast.csv:/data/breast.csv:ro

# A site's network holds only that site and the gateway, and has no route in or out.
networks:
  rotterdam: {internal: true}
  gbsg: {internal: true}

volumes:
  state:
  data:
  rotterdam:
  gbsg:
