services:
  prokf:
    build:
      context: .
      dockerfile: docker/Dockerfile
    environment:
      PROKF_API_KEY: ${PROKF_API_KEY:?set PROKF_API_KEY to a long random string}
      PROKF_REDIS_URL: redis://redis:6379
      PROKF_WORKERS: ${PROKF_WORKERS:-1}
    ports:
      - "8000:8000"
    volumes:
      - kernels:/data
    depends_on:
      redis:
        condition: service_healthy
    stop_grace_period: 30s
    restart: unless-stopped

  redis:
    image: redis:7-alpine
    # Past maxmemory, changes get a 503. Rewriting the file can take as much memory again.
    command: >-
      redis-server --appendonly yes
      --maxmemory ${REDIS_MAXMEMORY:-2gb} --maxmemory-policy noeviction
    volumes:
      - sessions:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s
    restart: unless-stopped

  # docker compose --profile bridge up: OwnTracks fixes in, estimates out on prokf/#.
  mosquitto:
    profiles: [bridge]
    image: eclipse-mosquitto:2
    ports:
      - "127.0.0.1:1883:1883" # it asks for no password
    volumes:
      - ./examples/bridge/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - messages:/mosquitto/data
    restart: unless-stopped

  bridge:
    profiles: [bridge]
    build:
      context: .
      dockerfile: docker/Dockerfile
    command: >-
      prokf bridge mqtt://mosquitto --topic owntracks/+/+ --spec /spec.json
      --y lat,lon --t tst --std acc? --publish prokf/{session}
      --dead-letters prokf-dead-letters --metrics-port 8000
    environment:
      PROKF_URL: http://prokf:8000
      PROKF_API_KEY: ${PROKF_API_KEY:?set PROKF_API_KEY to a long random string}
    volumes:
      - ./examples/bridge/owntracks.json:/spec.json:ro
    depends_on: [prokf, mosquitto]
    restart: unless-stopped

volumes:
  kernels:
  messages:
  sessions:
