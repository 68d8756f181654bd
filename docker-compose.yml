# Set POSTGRES_PASSWORD and REDIS_PASSWORD first; see docs/operations/running.md.
name: elsewise

x-role: &role
  build: .
  restart: unless-stopped
  init: true
  stop_grace_period: 30s
  environment:
    ELSEWISE_DATABASE_URL: postgresql://elsewise:${POSTGRES_PASSWORD:?set it, as with openssl rand -hex 24}@postgres/elsewise
    ELSEWISE_BROKER_URL: redis://:${REDIS_PASSWORD:?set it, as with openssl rand -hex 24}@redis/0
    ELSEWISE_HEARTBEAT_FILE: /tmp/elsewise-alive
    ELSEWISE_WEBHOOK_HOSTS: ${ELSEWISE_WEBHOOK_HOSTS:-}
  # Any other ELSEWISE_* setting.
  env_file:
    - path: .env
      required: false
  depends_on:
    migrate:
      condition: service_completed_successfully
    redis:
      condition: service_healthy

# The role touches this file for as long as its loop turns.
x-heartbeat: &heartbeat
  test: [CMD-SHELL, 'test -n "$$(find /tmp/elsewise-alive -mmin -1)"']
  interval: 15s
  start_period: 2m

services:
  postgres:
    image: postgres:18
    restart: unless-stopped
    environment:
      POSTGRES_USER: elsewise
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - postgres:/var/lib/postgresql
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=elsewise]
      interval: 2s
      retries: 30

  redis:
    image: redis:8
    restart: unless-stopped
    # Nothing is saved: Postgres has every job.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      retries: 30

  migrate:
    <<: *role
    command: [migrate]
    restart: "no"
    depends_on:
      postgres:
        condition: service_healthy

  api:
    <<: *role
    command: [api, --host, 0.0.0.0]
    ports:
      - ${API_ADDRESS:-127.0.0.1:8000}:8000
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8000/readyz", timeout=5)
      interval: 10s
      start_period: 30s

  # More of them: docker compose up --detach --scale worker=4
  worker: &worker
    <<: *role
    command: [worker, --workers, "2"]
    volumes:
      - compiled:/var/cache/elsewise
    healthcheck: *heartbeat

  # The slot that long jobs cannot take.
  short-worker:
    <<: *worker
    command: [worker, --workers, "1", --queues, short]

  gpu-worker:
    <<: *worker
    profiles: [gpu]
    build:
      context: .
      args:
        EXTRAS: "[cuda]"
    command: [worker, --device, gpu]
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]

  scheduler:
    <<: *role
    command: [scheduler]
    healthcheck: *heartbeat

volumes:
  postgres:
  compiled:
