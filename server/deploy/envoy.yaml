# Envoy in front of ddfc replicas. Any replica can serve any plant, so nothing is sticky.
# The name ddfc-replicas must resolve to every replica: a Compose service, or a headless Kubernetes Service.
static_resources:
  listeners:
    - name: ddfc
      address:
        socket_address: {address: 0.0.0.0, port_value: 50051}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ddfc
                codec_type: HTTP2
                # A control stream lasts as long as its plant runs, and may pause. The default is 5 minutes.
                stream_idle_timeout: 0s
                # With no timeouts, only a ping finds a plant that has lost power.
                http2_protocol_options:
                  connection_keepalive: {interval: 30s, timeout: 10s}
                route_config:
                  virtual_hosts:
                    - name: ddfc
                      domains: ["*"]
                      routes:
                        - match: {prefix: /, grpc: {}}
                          route:
                            cluster: ddfc-replicas
                            # The default would cut every watch after 15 s.
                            timeout: 0s
                            idle_timeout: 0s
                            # Only calls that never reached a replica, which are safe to repeat.
                            retry_policy:
                              retry_on: connect-failure,refused-stream
                              num_retries: 2
                              retry_host_predicate:
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: ddfc-replicas
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      dns_refresh_rate: 1s
      connect_timeout: 0.5s
      # Each attached plant is one open request.
      lb_policy: LEAST_REQUEST
      least_request_lb_config: {choice_count: 16}
      circuit_breakers:
        thresholds:
          - {max_requests: 100000, max_pending_requests: 100000, max_retries: 100000}
      # A failed check only turns new streams away, so attached loops outlive NATS. It must come before the
      # ping below gives up.
      health_checks:
        - grpc_health_check: {service_name: readiness}
          interval: 0.25s
          no_traffic_interval: 0.25s
          timeout: 1s
          unhealthy_threshold: 1
          healthy_threshold: 1
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            # A plant's own pings end at Envoy. Without these, it would wait for ever on a hung replica.
            http2_protocol_options:
              connection_keepalive: {interval: 0.5s, timeout: 1.5s}
      load_assignment:
        cluster_name: ddfc-replicas
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: ddfc-replicas, port_value: 50051}
