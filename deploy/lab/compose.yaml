# client ── lan ── qrouter ── internet ── server. Start it with `make lab`.
services:
  # This container holds the router's network namespace, so that it survives a restart of the router.
  chassis:
    image: ${COMPOSE_PROJECT_NAME:-qrouter-lab}-tools
    command: [sleep, infinity]
    stop_signal: SIGKILL
    sysctls:
      # Keeps the ports from 49152 up free for the NAT.
      net.ipv4.ip_local_port_range: 32768 49151
    networks:
      internet: {ipv4_address: 198.18.72.10}
      lan: {ipv4_address: 198.18.71.10}

  qrouter:
    image: ${COMPOSE_PROJECT_NAME:-qrouter-lab}-router
    network_mode: service:chassis
    restart: unless-stopped
    cap_drop: [ALL]
    cap_add: [NET_ADMIN]
    devices: [/dev/net/tun]
    volumes: ["./config:/etc/qrouter:ro"]

  server:
    image: ${COMPOSE_PROJECT_NAME:-qrouter-lab}-tools
    command: [iperf3, --server, --forceflush]
    networks:
      internet: {ipv4_address: 198.18.72.20}

  client:
    image: ${COMPOSE_PROJECT_NAME:-qrouter-lab}-tools
    command: [sleep, infinity]
    stop_signal: SIGKILL
    networks: [lan]
    dns: 198.18.71.1
    depends_on:
      qrouter: {condition: service_healthy}

networks:
  # Docker takes a container's default route from the network whose name sorts first.
  internet: {ipam: {config: [{subnet: 198.18.72.0/24}]}}
  lan:
    # Docker points the clients' default routes at the gateway address, but leaves that address to qrouter.
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: "true"}
    ipam: {config: [{subnet: 198.18.71.0/24, gateway: 198.18.71.1, ip_range: 198.18.71.128/25}]}
