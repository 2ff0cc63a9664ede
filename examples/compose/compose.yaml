# Any app, here iperf3, and one added service that puts its server behind a link.
services:
  server:
    image: ${APP_IMAGE}
    command: [iperf3, --server]
    ports: ["127.0.0.1::5201"]

  client:
    image: ${APP_IMAGE}
    command: [ping, server]
    stop_signal: SIGKILL
    depends_on:
      link: {condition: service_healthy}

  link:
    image: ${QROUTER_IMAGE:-qrouter}
    command: shape eth0 --rate 10mbit --delay 20ms
    network_mode: service:server
    cap_add: [NET_ADMIN, SYS_ADMIN]
    devices: [/dev/net/tun]
    restart: unless-stopped
