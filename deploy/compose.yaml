# A scheduler and workers on one machine, with mutual TLS. README.md has the commands.
x-dmoflow: &dmoflow
  image: dmoflow
  # The owner of ./certs and ./data.
  user: "${DMOFLOW_USER:-1000:1000}"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *dmoflow
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --protocol, tls,
              --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    ports: ["127.0.0.1:8786:8786"]
    volumes:
      - ./certs/ca.pem:/certs/ca.pem:ro
      - ./certs/scheduler.pem:/certs/cert.pem:ro
      - ./certs/scheduler.key:/certs/key.pem:ro
    restart: unless-stopped

  worker:
    <<: *dmoflow
    command: [dask, worker, "tls://scheduler:8786",
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    volumes:
      - ${DMOFLOW_DATA:-./data}:/data
      - ./certs/ca.pem:/certs/ca.pem:ro
      - ./certs/worker.pem:/certs/cert.pem:ro
      - ./certs/worker.key:/certs/key.pem:ro
    depends_on: [scheduler]
    restart: unless-stopped

  client:
    <<: *dmoflow
    profiles: [client]
    command: [dmoflow, run, /data/pipeline.yaml]
    environment:
      DASK_SCHEDULER_ADDRESS: tls://scheduler:8786
    volumes:
      - ${DMOFLOW_DATA:-./data}:/data
      - ./certs/ca.pem:/certs/ca.pem:ro
      - ./certs/client.pem:/certs/cert.pem:ro
      - ./certs/client.key:/certs/key.pem:ro
    depends_on: [worker]
