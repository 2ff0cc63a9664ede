# Needs bin/qrouter, from `make build`. Run it with
#   --cap-add NET_ADMIN --device /dev/net/tun -v "$PWD/config:/etc/qrouter:ro"
FROM scratch
COPY bin/qrouter /qrouter
HEALTHCHECK --interval=2s --timeout=5s CMD ["/qrouter", "status"]
ENTRYPOINT ["/qrouter"]
CMD ["run"]
