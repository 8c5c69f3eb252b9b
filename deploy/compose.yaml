# Four nodes, a sample model and its conductor, for trying pruw. See docs/run/kubernetes.md.
# All of it has one operator, so it keeps nothing private from you.
name: pruw

x-container: &container
  image: pruw:0.3.0
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *container
  command: [serve, /var/lib/pruw]
  restart: unless-stopped
  stop_grace_period: 20s
  healthcheck:
    test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/$${PRUW_LISTEN##*:}"]
    interval: 5s

services:
  node-1:
    <<: *node
    environment:
      PRUW_LISTEN: 0.0.0.0:7401
      PRUW_INIT_URL: https://node-1:7401
    volumes: [node-1:/var/lib/pruw]
  node-2:
    <<: *node
    environment:
      PRUW_LISTEN: 0.0.0.0:7402
      PRUW_INIT_URL: https://node-2:7402
    volumes: [node-2:/var/lib/pruw]
  node-3:
    <<: *node
    environment:
      PRUW_LISTEN: 0.0.0.0:7403
      PRUW_INIT_URL: https://node-3:7403
    volumes: [node-3:/var/lib/pruw]
  node-4:
    <<: *node
    environment:
      PRUW_LISTEN: 0.0.0.0:7404
      PRUW_INIT_URL: https://node-4:7404
    volumes: [node-4:/var/lib/pruw]

  # The owner's part. It ends once the model exists.
  create:
    <<: *container
    entrypoint: [sh, -euc]
    command:
      - |
        umask 077
        cat /nodes/*/entry.toml >cluster.toml
        [ -d files ] || pruw sample files
        [ -f keys/owner.key ] || pruw create digits --cluster cluster.toml \
          --weights files/model.safetensors --out keys --guarded
        for name in ada bob; do pruw enroll "$$name" --key keys/owner.key; done
        cp keys/conductor.key /etc/pruw-keys/
    volumes:
      - work:/var/lib/pruw
      - conductor:/etc/pruw-keys
      - node-1:/nodes/1:ro
      - node-2:/nodes/2:ro
      - node-3:/nodes/3:ro
      - node-4:/nodes/4:ro
    depends_on:
      node-1: { condition: service_healthy }
      node-2: { condition: service_healthy }
      node-3: { condition: service_healthy }
      node-4: { condition: service_healthy }

  conductor:
    <<: *container
    command: [conduct]
    restart: unless-stopped
    environment:
      PRUW_KEY: /etc/pruw-keys/conductor.key
      PRUW_LISTEN: 0.0.0.0:7399
      # Only this machine reaches the published port.
      PRUW_PLAIN_HTTP: "true"
      PRUW_CLOSE_AFTER_UPDATES: "2"
      # The rows of a large round pass through it.
      TMPDIR: /var/lib/pruw
    ports: ["127.0.0.1:7399:7399"]
    volumes: [conductor:/etc/pruw-keys:ro, scratch:/var/lib/pruw]
    depends_on:
      create: { condition: service_completed_successfully }

  # The command line, in the folder with the keys: `docker compose run --rm pruw status ...`
  pruw:
    <<: *container
    profiles: [tools]
    volumes: [work:/var/lib/pruw]

volumes:
  node-1:
  node-2:
  node-3:
  node-4:
  work:
  conductor:
  scratch:
