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
    command: ["redis-server", "--appendonly", "yes", "--maxmemory-policy", "noeviction"]
    volumes:
      - sessions:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s
    restart: unless-stopped

volumes:
  kernels:
  sessions:
